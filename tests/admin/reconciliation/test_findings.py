"""What a reconciliation finds, and what it leaves alone."""

import asyncio

import pytest
from msgspec.structs import replace

from gateway.ledger.records import as_datetime
from providers.rewardops.adapter import RewardOpsAdapter
from tests.admin.helpers import sweep_everything
from tests.admin.reconciliation.support import (
    GOODS,
    buy_again,
    case_of,
    flags,
    found,
    now,
    place,
    reconcile,
)
from tests.operations.support import sell
from tests.support.ageing import age, rewrite, stored
from tests.support.renames import dropped, renamed
from tests.support.scrapes import scrape
from tests.support.waiting import eventually
from tests.support.world import CUSTOMER, PROVIDERS, merged, placed_as, treat
from tests.swapping.naming import use

pytestmark = pytest.mark.slow

DAY = 86400
CANCELLED = {
    "gps": ({"status": "cancelled"}, "accepted", "cancelled"),
    "rewardops": ({"payment_status": "REFUNDED"}, "accepted", "refunded"),
    "giftpro": ({"fields": {"refunded": True}}, "fulfilled", "refunded"),
}


async def writes(control):
    return await control.ledger(), await control.actions()


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_each_planted_fault_is_reported_with_its_ids(world, provider):
    control, (change, ours, theirs) = world.control[provider], CANCELLED[provider]
    sound, doubled, lost, stale = await place(world, provider, 4)
    clean = await reconcile(world, provider)
    assert (clean["verdict"], clean["compared"], found(clean)) == ("agrees", 4, set())

    twin = await buy_again(world, doubled)
    by_hand = await buy_again(world, sound, reference=CUSTOMER["email"])
    await control.forget(placed_as(lost))
    await control.set_status(placed_as(stale), **change)
    before = await writes(control)
    result = await reconcile(world, provider)

    assert await writes(control) == before
    assert (result["verdict"], result["problem"]) == ("needs_review", None)
    assert [
        (it["kind"], it["provider_order_id"], it["order_id"], it["theirs"], it["case"])
        for it in result["discrepancies"]
    ] == [
        ("duplicate", twin, doubled["id"], None, "open"),
        ("missing", placed_as(lost), lost["id"], None, "open"),
        ("unknown", by_hand, None, None, None),
        ("status", placed_as(stale), stale["id"], theirs, None),
    ]
    assert result["discrepancies"][-1]["ours"] == ours
    assert (await world.read(stale))["status"] == theirs
    cases = [await flags(world, order) for order in (sound, doubled, lost, stale)]
    assert cases == [[], ["duplicate_order"], ["order_missing"], []]
    store = world.gateway.store
    kept = (await store.call("GET", store.key("reconciliation", provider))).decode()
    assert twin in kept
    assert not [detail for detail in CUSTOMER.values() if detail in kept]


async def test_a_dismissed_case_stays_closed_and_a_further_duplicate_opens_it(world):
    async def alerting():
        return sum((await scrape(world.running)).values("discrepancy_cases", connection="gps"))

    doubled, lost = await place(world, "gps", 2)
    twin = await buy_again(world, doubled)
    await world.control["gps"].forget(placed_as(lost))
    await asyncio.gather(reconcile(world, "gps"), reconcile(world, "gps"))
    assert await alerting() == 2
    for order in (doubled, lost):
        assert (await world.decide(case_of(order), "dismiss")).status_code == 200
    assert await alerting() == 0

    result = await reconcile(world, "gps")
    assert found(result) == {("duplicate", twin, "closed"), ("missing", placed_as(lost), "closed")}
    assert (result["verdict"], await alerting()) == ("differs", 0)
    await buy_again(world, doubled)
    assert (await reconcile(world, "gps"))["verdict"] == "needs_review"
    assert await alerting() == 1


async def test_a_missing_order_that_shows_again_closes_its_case(world):
    (order,) = await place(world, "rewardops")
    await rewrite(world, order, lambda record, _: record.parts[0].flag("order_missing"))
    assert (await reconcile(world, "rewardops"))["verdict"] == "agrees"
    assert await flags(world, order) == []


async def test_a_bill_that_has_changed_is_reported(world):
    (order,) = await place(world, "giftpro")
    await world.control["giftpro"].set_status(placed_as(order), fields={"total": 11})
    (amount,) = (await reconcile(world, "giftpro"))["discrepancies"]
    assert (amount["kind"], amount["ours"], amount["theirs"]) == (
        "amount",
        "10.00 GBP",
        "11.00 GBP",
    )


async def test_a_bill_that_an_earlier_release_left_unread_is_no_difference(world):
    (order,) = await place(world, "gps")

    def as_it_was_stored(record, _):
        record.terms = replace(record.terms, rates=None)
        record.parts[0].provider_cost = None

    repository = world.gateway.orders.repository
    before = await repository.change(await repository.get("staff", order["id"]), as_it_was_stored)
    result = await reconcile(world, "gps")
    assert (result["verdict"], result["compared"]) == ("agrees", 1)
    assert (await world.read(order))["version"] == before.record.version


async def test_a_void_unit_is_a_difference_once_and_a_short_entry_does_not_undo_it(world):
    goods = await world.place(GOODS["rewardops"] | {"quantity": 3})
    await world.control["rewardops"].set_status(placed_as(goods), "CANCELLED", item=0)
    (void,) = (await reconcile(world, "rewardops"))["discrepancies"]
    assert (void["ours"], void["theirs"]) == ("accepted", "accepted (1 of 3 void)")
    assert (await reconcile(world, "rewardops"))["verdict"] == "agrees"

    (voucher,) = await place(world, "giftpro")
    await world.control["giftpro"].set_status(placed_as(voucher), "Void")
    await world.admin.post(f"/v1/admin/orders/{voucher['id']}/refresh")
    assert (await reconcile(world, "giftpro"))["verdict"] == "agrees"
    assert (await world.read(voucher))["status"] == "cancelled"


async def test_a_list_that_lags_changes_no_record(world, monkeypatch):
    (order,) = await place(world, "rewardops")
    adapter = world.gateway.connections["rewardops"].adapter
    as_it_was = await adapter.read_order(placed_as(order), since=None)

    async def lagging(*_):
        yield as_it_was

    await world.control["rewardops"].set_status(placed_as(order), payment_status="REFUNDED")
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    monkeypatch.setattr(RewardOpsAdapter, "orders_since", lagging)
    assert (await reconcile(world, "rewardops"))["verdict"] == "agrees"
    assert ((await world.read(order))["status"], await flags(world, order)) == ("refunded", [])


async def test_somebody_elses_order_under_our_id_means_that_ours_is_missing(world):
    _, order = await place(world, "giftpro", 2)
    fields = {"emailAddress": "stranger@example.com"}
    await world.control["giftpro"].set_status(placed_as(order), hide_reference=True, fields=fields)
    await rewrite(world, order, lambda it, _: setattr(it.parts[0], "provider_reference", None))
    result = await reconcile(world, "giftpro")
    id = placed_as(order)
    assert found(result) == {("missing", id, "open"), ("unknown", id, None)}
    assert await flags(world, order) == ["order_mismatch"]


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_an_order_that_hides_our_reference_is_known_by_its_id(world, provider):
    await world.control[provider].fault("hide_reference", "create_order")
    await place(world, provider)
    result = await reconcile(world, provider)
    assert (result["verdict"], result["compared"]) == ("agrees", 1)


async def test_orders_in_flight_are_not_judged(world):
    control = world.control["gps"]
    await world.reconfigure(providers={"gps": {"poll_overlap": 300}})
    _, unlisted = await place(world, "gps", 2)
    await control.forget(placed_as(unlisted))
    await control.fault("drop_before", "create_order")
    await world.place(treat("gps"), status=202)

    await control.fault("hang_after", "create_order")
    sending = asyncio.create_task(world.place(treat("gps"), status=202))

    async def made():
        return (await control.ledger())[1:]

    (unanswered,) = await eventually(made)
    await control.set_status(unanswered["id"], hide_reference=True)
    result = await reconcile(world, "gps")
    assert (result["verdict"], result["compared"], result["in_flight"]) == ("agrees", 0, 4)
    await sending


async def test_an_operators_resend_is_one_order_until_the_first_try_lands(world):
    await place(world, "rewardops")
    await world.control["rewardops"].fault("drop_before", "create_order")
    order = await world.place(GOODS["rewardops"], status=202)
    await world.decide(case_of(order), "resend")
    await world.until(order, status="accepted")
    assert (await reconcile(world, "rewardops"))["verdict"] == "agrees"
    late = await buy_again(world, order)
    assert found(await reconcile(world, "rewardops")) == {("duplicate", late, "open")}


async def test_an_order_that_we_failed_and_the_provider_has_needs_review(world):
    await world.control["gps"].fault("refuse", "create_order")
    order = await world.place(GOODS["gps"])
    assert (await reconcile(world, "gps"))["verdict"] == "agrees"
    made = await buy_again(world, order)
    assert found(await reconcile(world, "gps")) == {("status", made, "open")}
    assert await flags(world, order) == ["found_after_end"]


async def test_an_unlinked_order_that_looks_like_ours_names_it(world):
    control = world.control["gps"]
    await control.fault("drop_before", "create_order")
    order = await world.place(GOODS["gps"], status=202)
    await control.fault("hide_reference", "create_order")
    alike = await buy_again(world, order)
    await world.reconfigure(providers={"gps": {"poll_overlap": 300}})
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    (unknown,) = (await reconcile(world, "gps"))["discrepancies"]
    assert (unknown["kind"], unknown["provider_order_id"]) == ("unknown", alike)
    assert unknown["order_id"] == order["id"]


async def test_the_period_goes_by_when_an_order_was_sent(world):
    control = world.control["gps"]
    _, old = await place(world, "gps", 2)
    stray = await buy_again(world, old, reference="by-hand")
    await control.set_status(stray, fields={"created_at": "2021-01-01T00:00:00Z"})
    await world.gateway.connections.pause("gps", by="test", reason="to queue an order")
    queued = await world.place(GOODS["gps"], status=202)
    await age(world, old, DAY)
    await control.forget(placed_as(old))
    since = now(world)
    await world.gateway.connections.resume("gps")
    queued = await world.until(queued, status="accepted")

    result = await reconcile(world, "gps", since)
    assert (result["verdict"], result["compared"]) == ("agrees", 1)
    await control.forget(placed_as(queued))
    assert found(await reconcile(world, "gps", since)) == {("missing", placed_as(queued), "open")}


async def test_a_provider_whose_clock_is_hours_behind_misses_nothing(world):
    since = now(world)
    (order,) = await place(world, "gps")
    behind = (await stored(world, order)).placed_at - 11 * 3600
    times = dict.fromkeys(("created_at", "updated_at"), as_datetime(behind).isoformat())
    await world.control["gps"].set_status(placed_as(order), fields=times)
    result = await reconcile(world, "gps", since)
    assert (result["verdict"], result["compared"]) == ("agrees", 1)


async def test_imported_erased_and_removed_orders_and_our_sales_are_not_unknown(world):
    (order,) = await place(world, "giftpro")
    made_before = await buy_again(world, order, reference="by-hand")
    assert found(await reconcile(world, "giftpro")) == {("unknown", made_before, None)}

    body = {"connection": "giftpro", "programme": "sales", "since": "2020-01-01"}
    assert (await world.admin.post("/v1/admin/import", json=body)).json()["imported"] == 1
    body = {"programme": "staff", "customer": CUSTOMER["id"]}
    assert (await world.admin.post("/v1/admin/erase", json=body)).json()["erased"]
    await world.reconfigure(providers={"giftpro": {"time_zone": "Europe/London"}})
    result = await reconcile(world, "giftpro")
    assert (result["verdict"], result["compared"] + result["in_flight"]) == ("agrees", 2)

    await sweep_everything(world)
    result = await reconcile(world, "giftpro")
    assert (result["verdict"], result["compared"] + result["in_flight"]) == ("agrees", 1)

    assert (await sell(world)).status_code == 201
    assert (await reconcile(world, "rewardops"))["verdict"] == "agrees"


async def test_connections_that_share_an_account_know_each_others_orders(world):
    await world.control["gps"].fault("hide_reference", "create_order")
    hidden, plain = await place(world, "gps", 2)
    await world.reconfigure(providers={"second": world.tables["providers"]["gps"]})
    result = await reconcile(world, "second")
    assert (result["verdict"], result["compared"]) == ("agrees", 0)

    for order in (hidden, plain):
        await world.control["gps"].finish(placed_as(order))
    await reconcile(world, "gps")
    twin = await buy_again(world, plain)
    await use(world, dropped(world.tables, "providers", "gps", retired=True))
    assert found(await reconcile(world, "second")) == {("duplicate", twin, "open")}
    assert await flags(world, plain) == ["duplicate_order"]
    await world.decide(case_of(plain), "dismiss")
    assert found(await reconcile(world, "second")) == {("duplicate", twin, "closed")}


async def test_a_result_shows_todays_names_and_covers_a_retired_programme(world):
    _, lost = await place(world, "giftpro", 2)
    await world.control["giftpro"].forget(placed_as(lost))
    tables = renamed(world.tables, "providers", "giftpro", "hotel")
    await use(
        world,
        merged(
            dropped(tables, "programmes", "staff", retired=True),
            {"clients": {"staff-portal": None}},
        ),
    )
    result = await reconcile(world, "hotel")
    assert (result["connection"], result["counts"]["missing"]) == ("hotel", 1)
    assert "giftpro" not in (await world.admin.get("/v1/admin/reconciliation")).text
