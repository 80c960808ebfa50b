"""Working through many cases, and what a case shows."""

import csv
import io

import pytest

from tests.admin.helpers import operate, placed_untraceably
from tests.operations.support import issued
from tests.support.waiting import eventually
from tests.support.world import CUSTOMER, PROVIDERS, faults, gbp, open_world, placed_as, treat
from tests.web.console.support import QUICK_REVIEW, lost_order, signed_in, submit

pytestmark = pytest.mark.slow

QUEUE = "/v1/admin/review"


@pytest.fixture
async def world(store_server):
    quick = QUICK_REVIEW["gps"] | {"breaker_failures": 100}
    providers = dict.fromkeys(PROVIDERS, quick)
    async with open_world(store_server.settings(), providers=providers) as world:
        yield world


async def lost_cases(world, count):
    return [(await lost_order(world))[1] for _ in range(count)]


async def lost_redeem(world):
    order, code = await issued(world)
    await world.control["giftpro"].fault("drop_after", "redeem_code")
    await world.post("codes/redeem", {"code": code, "amount": gbp("4")})
    return order, code


async def decide_many(world, action, cases):
    body = {"action": action, "reason": "Their ticket 4411", "cases": cases}
    return await world.admin.post(f"{QUEUE}/decisions", json=body)


async def has_bought(world, count):
    async def reached():
        return (await world.bought()).get("gps") == count

    await eventually(reached)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text.lstrip("\ufeff"))))


async def test_each_of_many_cases_has_its_own_result(world):
    first, stale, last = await lost_cases(world, 3)
    seen = [(first, 1), ("nothing", 1), (stale, 2), (last, 1)]
    cases = [{"id": case, "attempts": attempts} for case, attempts in seen]
    results = (await decide_many(world, "resend", cases)).json()["data"]
    assert [(each["id"], each["error"] and each["error"]["code"]) for each in results] == [
        (first, None),
        ("nothing", "not_found"),
        (stale, "case_changed"),
        (last, None),
    ]
    await has_bought(world, 2)
    repeated = (await decide_many(world, "resend", cases)).json()["data"]
    assert [each["case"] for each in repeated] == [None] * 4


async def test_a_list_that_cannot_be_right_decides_nothing(world):
    (case,) = await lost_cases(world, 1)
    one = {"id": case, "attempts": 1}
    for action, cases, field in [
        ("fail", [one, one], "cases[1].id"),
        ("fail", [{"id": case}], "cases[0].attempts"),
        ("link", [one], "cases[0].provider_order_id"),
        ("resend", [one | {"provider_order_id": "7"}], "cases[0].provider_order_id"),
    ]:
        assert list(faults(await decide_many(world, action, cases))) == [field]
    assert (await world.admin.get(f"{QUEUE}/{case}")).json()["status"] == "unconfirmed"


async def test_the_list_for_a_vendor_has_its_references_and_nothing_private(world):
    order, code = await lost_redeem(world)
    lost, case = await lost_order(world)
    repository = world.gateway.orders.repository

    def edit(record, _):
        record.parts[0].provider_status = "=1+1"

    await repository.change(await repository.get("staff", lost["id"]), edit)
    everything = (await world.admin.get(f"{QUEUE}/export")).text
    redeem, purchase = rows_of(everything)
    assert (redeem["reference"], redeem["provider_order_id"]) == (
        order["fulfilments"][0]["id"],
        placed_as(order),
    )
    assert (purchase["reference"], purchase["provider_status"]) == (case, "'=1+1")
    assert [secret for secret in (code, *CUSTOMER.values()) if secret in everything] == []

    for query, count in [("connection=gps", 1), ("reason=not_found", 2), ("reason=chargeback", 0)]:
        assert len(rows_of((await world.admin.get(f"{QUEUE}/export?{query}")).text)) == count
    page = (await world.admin.get(f"{QUEUE}?connection=gps&limit=1")).json()
    assert ([each["id"] for each in page["data"]], page["next_cursor"]) == ([case], None)
    assert list(faults(await world.admin.get(f"{QUEUE}/export?connection=gsp"))) == ["connection"]


async def test_an_exported_list_is_decided_by_command_once(world, tmp_path):
    await lost_cases(world, 2)
    path = tmp_path / "cases.csv"
    assert (await operate(world, "review", "export", path, "--connection", "gps")).exit_code == 0
    resend = ("review", "decide", "resend", "--from", path, "--reason", "They have none")
    assert ((await operate(world, *resend)).exit_code, await world.bought()) == (1, {})
    assert (await operate(world, *resend, "--yes")).exit_code == 0
    await has_bought(world, 2)
    again = await operate(world, *resend, "--yes")
    assert (again.exit_code, again.output.count("case_changed")) == (1, 2)


async def test_the_command_goes_on_past_a_case_that_is_not_there(world):
    (case,) = await lost_cases(world, 1)
    result = await operate(world, "review", "decide", "fail", "nothing", case, "--reason", "None")
    assert (result.exit_code, "not_found" in result.output) == (1, True)
    assert (await world.admin.get(f"{QUEUE}/{case}")).json()["status"] == "failed"


async def test_a_person_at_a_terminal_is_asked_before_a_resend(world, monkeypatch):
    (case,) = await lost_cases(world, 1)
    monkeypatch.setattr("gateway.cli.review.was_typed", lambda: True)
    resend = ("review", "resend", case, "--reason", "They have none")
    declined = await operate(world, *resend)
    assert (declined.exit_code, "twice" in declined.output, await world.bought()) == (1, True, {})
    assert (await operate(world, *resend, "--yes")).exit_code == 0


async def test_the_console_resends_many_only_with_the_risk_accepted(world):
    first, stale = await lost_cases(world, 2)
    http = await signed_in(world.running)
    form = {"action": "resend", "reason": "They have none", f"case-{first}": 1, f"case-{stale}": 2}
    refused = await submit(http, "review", **form)
    assert (refused.status_code, refused.text.count(" checked"), await world.bought()) == (
        422,
        2,
        {},
    )
    done = await submit(http, "review", **form, accept_risk="on")
    assert "1 of 2 recorded" in done.text
    await has_bought(world, 1)
    exported = await http.get("/console/review/export?reason=not_found")
    assert [row["case_id"] for row in rows_of(exported.text)] == [stale]


async def test_a_candidate_is_compared_and_its_details_are_not_kept(world):
    order, made = await placed_untraceably(world)
    path = f"{QUEUE}/{order['fulfilments'][0]['id']}"

    async def candidates():
        return (await world.admin.get(path)).json()["candidates"]

    (candidate,) = await eventually(candidates)
    comparison = candidate["comparison"]
    assert (candidate["provider_order_id"], comparison["items"]) == (made, "same")
    assert (comparison["name"], abs(comparison["seconds_later"]) < 3600) == ("same", True)
    assert CUSTOMER["name"] not in str(candidate)
    page = await (await signed_in(world.running)).get(path.replace("/v1/admin", "/console"))
    assert "Linking is final" in page.text


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_a_resent_finished_order_is_erased_and_a_late_first_one_still_raised(world, provider):
    control = world.control[provider]
    await control.fault("drop_before", "create_order")
    order = await world.until(await world.place(treat(provider), status=202), needs_review=True)
    case, request = (
        order["fulfilments"][0]["id"],
        {"programme": "staff", "customer": CUSTOMER["id"]},
    )
    assert (await world.admin.post("/v1/admin/erase", json=request)).json()["erased"] == []
    await world.decide(case, "resend")
    await world.until(order, placed_as)
    await control.finish()
    await world.codes(order)
    await world.until(order, lambda order: order["status"] in ("fulfilled", "delivered"))
    record = (await world.gateway.orders.repository.get("staff", order["id"])).record
    erasure = (await world.admin.post("/v1/admin/erase", json=request)).json()
    assert erasure == {"erased": [order["id"]], "skipped": []}

    connection = world.gateway.connections[provider]
    late = await connection.send_unrecorded(
        lambda: connection.adapter.prepare_order(record.placement(record.parts[0]))
    )
    await world.until(order, needs_review=True)
    raised = (await world.admin.get(f"{QUEUE}/{case}")).json()
    assert (raised["reasons"], raised["candidates"][0]["provider_order_id"]) == (
        ["duplicate_order"],
        late.id,
    )
