"""`limits.per_recipient` and `unique_references`."""

import asyncio
import csv
import io
from collections import Counter

import pytest

from gateway.config import Config
from gateway.ledger.idempotency import fingerprint
from gateway.ledger.transaction import ReadSet, ReadSetOutdated
from providers.port import DAY
from schemas.reading import Invalid, read
from schemas.requests import OrderRequest
from tests.admin.helpers import finished, listed, operate, pause
from tests.support.ageing import rewrite
from tests.support.harness import running_gateway
from tests.support.holds import ahead, cancel, released, why
from tests.support.renames import renamed
from tests.support.stores import Cluster
from tests.support.unjournaled import store_as_released, unopened
from tests.support.world import (
    ADDRESS,
    CUSTOMER,
    KEY,
    STAFF,
    basket,
    faults,
    gbp,
    item,
    open_world,
    placed_as,
    route,
    treat,
)

OVER = "recipient_limit_exceeded"
ONE_A_YEAR = {"orders": 1, "days": 365}


async def limit(world, *limits, **more):
    await world.reconfigure(programmes={"staff": {"limits": {"per_recipient": [*limits]}, **more}})


def to(**recipient):
    return {"recipient": {"address": ADDRESS, **recipient}}


async def refusal(world, *items, **more):
    """The code with which a new order is refused, or None."""
    reply = await world.post("orders", basket(*items or [treat("giftpro")], **more))
    assert reply.status_code in (201, 202, 422), reply.text
    return reply.json().get("code")


@pytest.mark.parametrize(
    ("staff", "fit", "code"),
    [
        ({"limits": {"per_recipient": [{"orders": 3, "days": 1}]}}, 3, OVER),
        ({"limits": {"per_recipient": [{"amount": "49.99", "days": 1}]}}, 4, OVER),
        ({"unique_references": True}, 1, "duplicate_reference"),
    ],
)
async def test_requests_that_race_on_two_gateways_cannot_pass_it(
    world, store_settings, staff, fit, code
):
    await world.reconfigure(programmes={"staff": staff})
    async with running_gateway(world.tables, store_settings) as replica:
        await replica.ready()
        apis, body = [world.api, replica.client(KEY)], basket(treat("gps"), reference="award-1")
        replies = await asyncio.gather(
            *(
                apis[n % 2].post(f"{STAFF}/orders", json=body, headers={"Idempotency-Key": f"k{n}"})
                for n in range(20)
            )
        )
    assert Counter(reply.json().get("code") for reply in replies) == {None: fit, code: 20 - fit}
    assert await world.bought() == {"gps": fit}


async def test_a_commit_is_refused_if_an_order_that_it_read_has_changed(world):
    orders = world.gateway.orders.repository
    order = await world.place(treat("gps"), send_at=ahead(days=9), status=202)
    seen = await orders.get("staff", order["id"])
    await cancel(world, order)
    read_set = ReadSet(tokens={orders.keys.record("staff", seen.record.key): seen.token})
    with pytest.raises(ReadSetOutdated):
        await orders.transaction("staff", "new", b"x").commit(expected=b"", provided=read_set)


async def test_an_order_is_judged_again_if_another_is_repriced_meanwhile(world, monkeypatch):
    await limit(world, {"amount": "25", "days": 365})
    first = await world.place(treat("gps"), send_at=ahead(days=9), status=202)
    await world.reconfigure(programmes={"staff": {"markup": "30%"}})
    admission = world.gateway.orders.repository.admission
    judge = admission.judge

    async def overtaken(*arguments):
        monkeypatch.undo()
        proposal = await judge(*arguments)  # 10.00 and 13.00 fit
        assert (await released(world, first))["total"] == gbp("13.00")
        return proposal

    monkeypatch.setattr(admission, "judge", overtaken)
    assert await refusal(world, treat("gps")) == OVER
    assert await world.bought() == {"gps": 1}


async def test_a_recipient_is_their_id_or_else_their_address(world):
    first = await world.place(treat("gps"), key="k")  # before there was a limit
    await limit(world, ONE_A_YEAR)
    reply = await world.post("orders", basket(treat("gps"), **to(email=CUSTOMER["email"].upper())))
    assert reply.json()["detail"] == (
        "This would pass the programme's limits.per_recipient: 1 order for one recipient in 365 "
        "days."
    )
    assert (await world.place(treat("gps"), key="k", status=200))["id"] == first["id"]

    order = await world.place(treat("gps"), **to(id="staff-0042", email="a@example.com"))
    assert order["recipient"]["id"] == "staff-0042"
    assert await refusal(world, **to(id="staff-0042", email="b@example.com")) == OVER
    assert await refusal(world, **to(email="a@example.com")) is None
    assert "staff-0042" not in str(await world.control["gps"].ledger())
    index = world.gateway.orders.repository.keys.index("staff")
    assert "staff-0042" not in str(await world.gateway.store.call("ZRANGE", index, 0, -1))
    export = await world.admin.get("/v1/admin/export", params={"format": "csv"})
    assert "staff-0042" in [row["recipient_id"] for row in csv.DictReader(io.StringIO(export.text))]

    nobody = basket(item("gps", "FLASK"), customer=CUSTOMER | {"email": None})
    for path in ("orders", "order-previews"):
        assert faults(await world.post(path, nobody)) == {"recipient.id": "required"}


async def test_a_request_without_an_id_keeps_its_fingerprint(world):
    encryptor = world.gateway.store.encryptor
    body = {"recipient": {"name": "Test Recipient"}, "items": [{"reward": "treat"}]}
    assert fingerprint(encryptor, read(body, OrderRequest)) == fingerprint(encryptor, body)


async def test_what_is_not_bought_gives_its_allowance_back_and_a_doubt_does_not(world):
    await limit(world, {"orders": 2, "amount": "30", "days": 7})
    control = world.control["giftpro"]
    await control.fault("refuse", "create_order")
    assert (await world.place(treat("giftpro", quantity=3)))["status"] == "failed"
    order = await world.place(treat("giftpro", quantity=3))
    assert await refusal(world) == OVER

    await control.set_status(placed_as(order), "Void", item=0)
    await world.until(order, status="partially_fulfilled")
    preview = await world.post("order-previews", basket(treat("giftpro")))
    assert preview.json()["allowances"] == [{"days": 7, "orders": 1, "amount": gbp("10.00")}]
    await control.fault("drop_before", "create_order")
    await world.place(treat("giftpro"), status=202)
    assert (await world.post("order-previews", basket(treat("giftpro")))).json()["code"] == OVER


async def test_an_order_that_comes_back_to_life_counts_again_and_is_never_refused(world):
    await limit(world, ONE_A_YEAR)
    control, first = world.control["gps"], await world.place(treat("gps"))
    await control.set_status(placed_as(first), "cancelled")
    await world.until(first, status="cancelled")
    second = await world.place(treat("gps"), send_at=ahead(days=9), status=202)

    await control.set_status(placed_as(first), "dispatched")
    await world.admin.post(f"/v1/admin/orders/{first['id']}/refresh")
    await world.until(first, status="fulfilled")
    await cancel(world, second)
    assert await refusal(world) == OVER


async def test_scheduled_orders_count_when_due_in_periods_on_either_side(world):
    await limit(world, {"orders": 2, "days": 30})
    outcomes = [await refusal(world, send_at=ahead(days=n)) for n in (100, 140, 120, 110, 130, 80)]
    # 120 fits, since no 30 days contain all three. 110 and 130 would each make a third.
    assert outcomes == [None, None, None, OVER, OVER, None]
    assert await refusal(world) is None


async def test_a_release_keeps_what_it_reserved_and_a_rise_must_fit(world):
    first, second = [
        await world.place(treat("gps"), send_at=ahead(days=9), status=202) for _ in "ab"
    ]
    await limit(world, {"orders": 1, "amount": "20", "days": 365})
    assert (await released(world, first))["status"] == "accepted"
    await world.reconfigure(programmes={"staff": {"markup": "10%"}})
    assert why(await released(world, second)) == [OVER]


async def test_failover_passes_over_a_route_that_the_recipient_cannot_afford(world):
    routes = [route("gps"), *(route("giftpro", value=gbp(each)) for each in ("50.00", "11.00"))]
    await limit(world, {"amount": "25", "days": 1}, rewards={"treat": {"routes": routes}})
    await world.place(treat("gps"))
    await world.control["gps"].fault("refuse", "create_order")
    order = await world.place({"reward": "treat"})
    assert (order["status"], order["total"]) == ("fulfilled", gbp("11.00"))


@pytest.mark.parametrize("held", [True, False])
async def test_a_corrected_address_takes_the_order_with_it(world, held):
    await limit(world, ONE_A_YEAR)
    await world.place(treat("gps"), **to(email="full@example.com"))
    terms = {"send_at": ahead(days=9), "status": 202} if held else {}
    order = await world.place(treat("giftpro"), **terms)

    async def correct(email):
        body = {"recipient": {"email": email}}
        return (await world.api.patch(f"{STAFF}/orders/{order['id']}", json=body)).json()

    assert (await correct("full@example.com"))["code"] == OVER
    assert (await correct("new@example.com"))["recipient"]["email"] == "new@example.com"
    assert [await refusal(world, **to(email="new@example.com")), await refusal(world)] == [
        OVER,
        None,
    ]


async def test_an_allowance_stays_used_through_an_erasure_and_a_rename(world):
    await limit(world, ONE_A_YEAR)
    order = await finished(world, **to(id="staff-0042"))
    await erase(world)
    assert (await world.read(order))["recipient"] == {}

    await world.running.reconfigure(renamed(world.tables, "programmes", "staff", "people"))
    body, key = basket(treat("gps"), **to(id="staff-0042")), {"Idempotency-Key": "k"}
    reply = await world.api.post("/v1/programmes/people/orders", json=body, headers=key)
    assert reply.json()["code"] == OVER


async def erase(world):
    await operate(world, "erase", "--programme", "staff", "--customer", CUSTOMER["id"], "--yes")


async def is_recognised(world):
    """Whether the index, or any order, has the hash of the customer's address."""
    orders = world.gateway.orders.repository
    prefix = orders.for_recipient(CUSTOMER["email"])
    records = [(await orders.get("staff", each["id"])).record for each in await listed(world.api)]
    return bool(await orders.index.count("staff", prefix)) or prefix in str(records)


@pytest.mark.parametrize("why_not", ["no limit", "long ago", "cancelled"])
async def test_an_erasure_keeps_no_hash_that_no_limit_needs(world, why_not):
    await limit(world, *[ONE_A_YEAR] * (why_not != "no limit"), unique_references=True)
    if why_not == "cancelled":
        await cancel(world, await world.place(treat("gps"), send_at=ahead(days=9), status=202))
    else:
        order = await finished(world)
    if why_not == "long ago":
        await rewrite(world, order, lambda it, now: setattr(it, "created_at", now - 366 * DAY))
    await erase(world)
    assert not await is_recognised(world)


async def test_an_erased_person_is_forgotten_when_their_longest_limit_has_run(world):
    await limit(world, {"orders": 1, "days": 7}, ONE_A_YEAR)
    await finished(world)
    await erase(world)
    eraser, now = world.gateway.maintenance.eraser, world.gateway.store.now()
    await eraser.forget_recipients("staff", now + 364 * DAY)
    assert await refusal(world) == OVER
    await eraser.forget_recipients("staff", now + 366 * DAY)
    assert not await is_recognised(world)


async def test_the_last_release_s_orders_count_before_they_have_been_indexed(world):
    order = await world.place(treat("gps"), key="k")
    await store_as_released(world, order, count=2)
    await unopened(world)
    await limit(world, {"orders": 3, "days": 365})
    assert await refusal(world) == OVER


async def test_no_new_order_is_judged_on_part_of_the_last_release_s(world, monkeypatch):
    await store_as_released(world, await world.place(treat("gps"), key="k"), count=5)
    await unopened(world)
    monkeypatch.setattr("gateway.ledger.journal_backfill.AT_ONCE", 1)
    await limit(world, {"orders": 6, "days": 365})
    reply = await world.post("orders", basket(treat("gps")))
    assert (reply.status_code, reply.json()["code"]) == (503, "journal_opening")
    await world.place(treat("gps"), key="k", status=200)


async def test_an_imported_order_takes_its_reference_and_no_allowance(world, store_server):
    async with running_gateway(world.tables | {"webhooks": {}}, store_server.settings()) as other:
        await other.ready()
        body, key = basket(treat("gps")), {"Idempotency-Key": "k"}
        await other.client(KEY).post(f"{STAFF}/orders", json=body, headers=key)
    await limit(world, ONE_A_YEAR, unique_references=True)
    wanted = {"connection": "gps", "programme": "staff", "since": "2020-01-01"}
    await world.admin.post("/v1/admin/import", json=wanted)
    (imported,) = await listed(world.api)
    assert imported["recipient"]["email"] == CUSTOMER["email"]
    assert await refusal(world, reference=imported["reference"]) == "duplicate_reference"
    assert [await refusal(world), await refusal(world)] == [None, OVER]


async def test_both_rules_apply_on_a_cluster(tmp_path, store_binary):
    with Cluster(tmp_path, binary=store_binary) as cluster:
        async with open_world(cluster.settings()) as world:
            await limit(world, {"amount": "30", "days": 1}, unique_references=True)
            codes = await asyncio.gather(*(refusal(world, reference=f"r{n}") for n in range(6)))
            assert Counter(codes) == {None: 3, OVER: 3}
            taken = f"r{codes.index(None)}"
            assert await refusal(world, reference=taken) == "duplicate_reference"


async def test_an_order_in_a_former_currency_counts_for_no_amount_until_it_is_repriced(world):
    held = await world.place(treat("gps"), send_at=ahead(days=9), status=202)
    euros = {"currency": "EUR", "exchange_rates": {"GBP": "0.9"}}
    await limit(world, {"amount": "5", "days": 365}, **euros)
    change = {"recipient": {"email": "new@example.com"}}
    assert (await world.api.patch(f"{STAFF}/orders/{held['id']}", json=change)).status_code == 200
    assert why(await released(world, held)) == [OVER]


async def test_a_reference_is_taken_for_as_long_as_its_order_stands(world):
    await pause(world, "gps")
    award = {"reference": "award-1"}
    first = await world.place(treat("gps"), key="k", status=202, **award)
    await world.reconfigure(programmes={"staff": {"unique_references": True}})
    for path in ("orders", "order-previews"):
        problem = (await world.post(path, basket(treat("giftpro"), **award))).json()
        assert (problem["code"], first["id"] in problem["detail"]) == ("duplicate_reference", True)
    assert [await refusal(world), await refusal(world)] == [None, None]  # with no reference

    await cancel(world, first)
    await world.until(first, status="cancelled")
    assert await refusal(world, **award) is None
    assert (await world.place(treat("gps"), key="k", status=200, **award))["id"] == first["id"]


@pytest.mark.parametrize(
    ("given", "more", "field"),
    [
        ({"days": 1}, {}, "limits.per_recipient[0]"),
        ({"amount": "5", "days": 1}, {}, "currency"),
        ({"amount": "5.001", "days": 1}, {"currency": "GBP"}, "limits.per_recipient[0].amount"),
        ({"orders": 1, "days": 91}, {}, "limits.per_recipient[0].days"),
    ],
)
def test_a_limit_that_could_not_be_kept_is_refused(given, more, field):
    staff = {"providers": ["gps"], "limits": {"per_recipient": [given]}, **more}
    with pytest.raises(Invalid) as caught:
        read({"retention": {"days": 90}, "programmes": {"staff": staff}}, Config)
    assert f"programmes.staff.{field}" in [fault.field for fault in caught.value.faults]
