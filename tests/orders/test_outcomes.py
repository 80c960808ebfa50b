"""The four outcomes of a send, and what follows each."""

import asyncio

import httpx
import pytest

from tests.support.waiting import eventually
from tests.support.world import (
    PROVIDERS,
    STAFF,
    basket,
    item,
    open_world,
    placed_as,
    treat,
)

PLACED = ("accepted", "fulfilled")


@pytest.fixture
async def world(store_settings):
    hasty = {"timeout": 1, "review_after": 0.3, "breaker_failures": 100}
    async with open_world(store_settings, providers=dict.fromkeys(PROVIDERS, hasty)) as opened:
        yield opened


async def in_review(world, provider, fault="drop_before", **options):
    await world.control[provider].fault(fault, "create_order", **options)
    order = await world.place(treat(provider), status=202)
    order = await world.until(order, needs_review=True, status="unconfirmed")
    return order, order["fulfilments"][0]["id"]


async def case(world, case_id):
    return (await world.admin.get(f"/v1/admin/review/{case_id}")).json()


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_an_order_whose_reply_is_lost_is_found_and_not_bought_again(world, provider):
    kinds = ["error_after", "drop_after", "cut_off", "html", "hang_after", "late_commit"]
    for kind in kinds:
        await world.control[provider].fault(kind, "create_order")
    replies = await asyncio.gather(*(world.post("orders", basket(treat(provider))) for _ in kinds))
    for reply in replies:
        await world.until(reply.json(), lambda o: o["status"] in PLACED, needs_review=False)
    assert await world.control[provider].calls("create_order") == len(kinds)
    assert await world.bought() == {provider: len(kinds)}


@pytest.mark.parametrize("provider", PROVIDERS)
@pytest.mark.parametrize("status", [408, 409, 500])
async def test_not_found_proves_nothing_so_it_waits_for_a_person(world, provider, status):
    await world.reconfigure(providers={provider: {"queue_deadline": 0.2}})
    await in_review(world, provider, "error_before", status=status)
    assert await world.control[provider].calls("create_order") == 1


@pytest.mark.parametrize("provider", PROVIDERS)
@pytest.mark.parametrize("fault", ["rate_limit", "expire_token"])
async def test_what_was_turned_away_is_sent_again(world, provider, fault):
    await world.control[provider].fault(fault, "create_order")
    order = (await world.post("orders", basket(treat(provider)))).json()
    done = await world.until(order, lambda order: order["status"] in PLACED)
    assert "unconfirmed" not in [entry.get("status") for entry in done["history"]]
    assert await world.bought() == {provider: 1}


async def test_an_expired_token_is_renewed_within_the_request(world):
    await world.control["rewardops"].fault("expire_token", "create_order")
    await world.place(treat("rewardops"), status=201)


async def test_an_order_waits_for_a_provider_that_is_down(world):
    await world.control["giftpro"].refuse_connections()
    order = await world.place(treat("giftpro"), status=202)
    assert (order["status"], order["fulfilments"][0]["reason"]["code"]) == ("queued", "unreachable")
    await world.control["giftpro"].accept_connections()
    await world.until(order, status="fulfilled")


async def test_a_queued_order_fails_at_its_deadline_with_the_reason(world):
    await world.reconfigure(providers={"giftpro": {"queue_deadline": 0.5}})
    await world.control["giftpro"].refuse_connections()
    failed = await world.until(await world.place(treat("giftpro"), status=202), status="failed")
    reason = failed["fulfilments"][0]["reason"]
    assert reason["code"] == "queue_deadline"
    assert "unreachable" in reason["message"]


async def test_a_caller_that_hangs_up_does_not_cancel_the_send(world):
    await world.reconfigure(providers={"giftpro": {"timeout": 10}})
    control = world.control["giftpro"]
    await control.fault("latency", "create_order", seconds=1)
    request = asyncio.create_task(world.post("orders", basket(treat("giftpro")), key="k1"))
    await eventually(lambda: control.calls("create_order"))
    request.cancel()
    with pytest.raises((asyncio.CancelledError, httpx.HTTPError)):
        await request
    order = await world.place(treat("giftpro"), key="k1", status=200)
    done = await world.until(order, status="fulfilled")
    assert "unconfirmed" not in [entry.get("status") for entry in done["history"]]


async def test_a_hanging_provider_delays_no_other_and_no_read(world):
    await world.reconfigure(providers={"giftpro": {"timeout": 120, "max_in_flight": 2}})
    control = world.control["giftpro"]
    await control.fault("hang", "create_order", times=100)
    for _ in range(6):
        await world.post("orders", basket(treat("giftpro")), Prefer="respond-async")
    await world.place(treat("gps"))
    assert (await world.api.get(f"{STAFF}/products")).status_code == 200
    assert await control.calls("create_order") == 2
    await world.reconfigure(server={"drain_timeout": 0.1})


async def test_an_open_breaker_sends_nothing(world):
    await world.reconfigure(providers={"giftpro": {"breaker_failures": 2, "breaker_reset": 60}})
    await world.control["giftpro"].fault("error_before", "*", probability=1)

    async def turned_away():
        order = await world.place(treat("giftpro"), status=202)
        return order["status"] == "queued" and order

    order = await eventually(turned_away)
    assert order["fulfilments"][0]["reason"]["code"] == "breaker_open"
    health = (await world.admin.get("/v1/admin/connections")).json()["data"]
    assert [each["name"] for each in health if each["breaker_open"]] == ["giftpro"]


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_a_likely_match_is_offered_and_only_an_operator_links_it(world, provider):
    control = world.control[provider]
    await control.fault("late_commit", "create_order", seconds=0)
    await control.fault("error_before", "list_orders", probability=1)
    if provider != "gps":
        await control.fault("error_before", "get_order", probability=1)
    order = await world.place(treat(provider), status=202)
    (entry,) = await eventually(control.ledger)
    await control.set_status(entry["id"], hide_reference=True)
    await control.clear_faults()
    case_id = order["fulfilments"][0]["id"]

    async def offered():
        return (await case(world, case_id))["candidates"]

    (candidate,) = await eventually(offered)
    assert (candidate["provider_order_id"], candidate["has_our_reference"]) == (
        str(entry["id"]),
        False,
    )
    await world.until(order, status="unconfirmed", needs_review=True)

    reply = await world.decide(case_id, "link", provider_order_id=entry["id"], by="Test Operator")
    assert reply.status_code == 200, reply.text
    linked = await world.read(order)
    assert (linked["needs_review"], placed_as(linked)) == (False, str(entry["id"]))
    (decision,) = [entry for entry in linked["history"] if entry.get("code") == "link"]
    assert (decision["by"], decision["message"]) == (
        "Test Operator (operators)",
        "Checked with the provider",
    )
    await control.finish(entry["id"])
    await world.until(order, lambda order: order["status"] in ("fulfilled", "delivered"))


async def test_a_link_to_another_orders_or_to_no_provider_order_is_refused(world):
    other = await world.place(treat("giftpro"))
    _, case_id = await in_review(world, "giftpro")
    taken = await world.decide(case_id, "link", provider_order_id=placed_as(other))
    missing = await world.decide(case_id, "link", provider_order_id="1")
    assert (taken.status_code, taken.json()["code"]) == (409, "provider_order_taken")
    assert (missing.status_code, missing.json()["code"]) == (422, "provider_order_not_found")


async def test_a_resend_is_sent_once_however_often_it_is_clicked(world):
    order, case_id = await in_review(world, "giftpro")
    replies = await asyncio.gather(*(world.decide(case_id, "resend", attempts=1) for _ in range(5)))
    assert sorted(reply.status_code for reply in replies) == [200, 409, 409, 409, 409]
    await world.until(order, status="fulfilled", needs_review=False)
    assert await world.bought() == {"giftpro": 1}


async def test_a_refused_resend_does_not_settle_the_first_attempt(world):
    order, case_id = await in_review(world, "gps")
    await world.control["gps"].fault("refuse", "create_order")
    await world.decide(case_id, "resend")
    await world.until(order, status="unconfirmed", needs_review=True)
    assert "resend_unsuccessful" in (await case(world, case_id))["reasons"]


@pytest.mark.parametrize("provider", PROVIDERS)
@pytest.mark.parametrize(
    ("action", "raised"), [("resend", "duplicate_order"), ("fail", "found_after_end")]
)
async def test_an_order_that_turns_up_after_a_decision_is_raised(world, provider, action, raised):
    control = world.control[provider]
    await control.fault("late_commit", "create_order", seconds=2)
    order = await world.place(treat(provider), status=202)
    case_id = order["fulfilments"][0]["id"]
    assert (await world.decide(case_id, action)).status_code == 200

    async def was_raised():
        return raised in (await case(world, case_id))["reasons"]

    await eventually(was_raised)
    seen = await case(world, case_id)
    assert [candidate["has_our_reference"] for candidate in seen["candidates"]] == [True]
    if action == "fail":
        assert seen["status"] == "failed"
        found = seen["candidates"][0]["provider_order_id"]
        assert (await world.decide(case_id, "link", provider_order_id=found)).json()[
            "status"
        ] in PLACED
    else:
        await world.decide(case_id, "dismiss")
    assert not (await world.read(order))["needs_review"]


async def test_no_decision_is_taken_while_the_call_is_in_flight_or_once_it_is_placed(world):
    await world.reconfigure(providers={"giftpro": {"timeout": 10}})
    control = world.control["giftpro"]
    await control.fault("latency", "create_order", seconds=1)
    order = (await world.post("orders", basket(treat("giftpro")), Prefer="respond-async")).json()
    case_id = order["fulfilments"][0]["id"]
    await eventually(lambda: control.calls("create_order"))
    assert (await world.decide(case_id, "resend")).json()["code"] == "call_in_flight"
    await world.until(order, status="fulfilled")
    assert (await world.decide(case_id, "fail")).json()["code"] == "action_not_allowed"


async def test_the_queue_pages_over_programmes(world):
    expected = [(await in_review(world, "gps"))[1] for _ in range(3)]
    first = (await world.admin.get("/v1/admin/review?limit=2")).json()
    rest = (await world.admin.get(f"/v1/admin/review?cursor={first['next_cursor']}")).json()
    assert [each["id"] for each in first["data"] + rest["data"]] == expected
    assert rest["next_cursor"] is None


@pytest.mark.slow
async def test_a_hundred_fulfilments_of_one_order_are_each_sent_once(world):
    await world.reconfigure(providers={"gps": {"timeout": 20}})
    order = await world.place(*[item("gps", "SCARF")] * 100)
    assert len({fulfilment["provider_order_id"] for fulfilment in order["fulfilments"]}) == 100
    assert await world.bought() == {"gps": 100}
