"""Orders made since the backup come back from the providers' copies, with no caller replaying."""

import asyncio
import csv
import io
import re

import pytest
from msgspec.structs import replace

from gateway.store import generate_key
from gateway.tools.backup.restore import check_again
from gateway.tools.key_rotation import rotate_keys
from tests.admin.helpers import finished, listed, pause, sweep_everything
from tests.finance.books import assert_balanced, budget, report
from tests.support.holds import cancel, decide, require_approval
from tests.support.waiting import eventually
from tests.support.world import (
    CUSTOMER,
    PROVIDERS,
    STAFF,
    basket,
    gbp,
    merged,
    placed_as,
    route,
    treat,
)
from tests.web.console.support import signed_in

pytestmark = pytest.mark.slow

ANN = {"id": "r-1", "name": "Ann", "email": "ann@example.com", "country": "GB"}


def set_programme(site, **settings):
    site.tables = merged(site.tables, {"programmes": {"staff": settings}})


async def announced(world, order):
    return [e for e in await listed(world.api, "events") if e["data"].get("id") == order["id"]]


async def erase(world):
    body = {"programme": "staff", "customer": CUSTOMER["id"]}
    return (await world.admin.post("/v1/admin/erase", json=body)).raise_for_status().json()


async def test_each_is_on_the_books_under_its_old_id_with_its_codes(site):
    await site.back_up()
    orders = [await finished(site.world, name) for name in ("rewardops", "giftpro")]
    codes = [await site.world.codes(order) for order in orders]
    orders.append(await site.world.place(treat("gps", quantity=2)))
    set_programme(site, limits={"per_month": "45"})
    world = await site.restore(trust=())

    assert (await budget(world))["per_month"]["spent"] == gbp("40.00")
    assert site.verdicts() == {order["id"]: "recovered" for order in orders}
    for order in orders:
        shown = await world.read(order)
        assert (shown["recovered"], shown["needs_review"]) == (True, False)
        assert (shown["total"], placed_as(shown)) == (order["total"], placed_as(order))
    assert [await world.codes(order) for order in orders[:2]] == codes
    assert (await world.place(treat("gps"), status=422))["code"] == "spend_limit_exceeded"
    await site.resume()  # which checks again
    assert await report(world, "provider") == {
        "gps": ("20.00", 1),
        "rewardops": ("10.00", 1),
        "giftpro": ("10.00", 1),
    }


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_it_uses_its_recipients_allowance(site, provider):
    await site.back_up()
    await site.world.place(treat(provider), recipient=ANN, key="k")
    set_programme(site, limits={"per_recipient": [{"orders": 1, "days": 365}]})
    world = await site.restore()

    refusal = await world.place(treat("gps"), recipient=ANN, status=422)
    assert refusal["code"] == "recipient_limit_exceeded"
    await world.place(treat("gps"), recipient={"id": "r-2", "country": "GB"}, status=202)
    await world.place(treat(provider), recipient=ANN, key="k", status=200)
    await world.place(treat("gps"), recipient={"id": "r-1", "country": "GB"}, status=422)


async def test_a_top_up_counts_the_recovered_orders_of_its_recipient(site):
    await site.back_up()
    lost = [await site.world.place(treat("giftpro"), recipient=ANN) for _ in "ab"]
    limits = {"include_top_ups": True, "per_recipient": [{"amount": 50, "days": 365}]}
    set_programme(site, limits=limits)
    world = await site.restore()
    await site.resume()

    async def top_up(order, amount):
        await world.until(order, status="fulfilled")
        body = {"code": (await world.codes(order))[0]["value"], "amount": gbp(amount)}
        reply = await world.post("codes/top-up", body)
        return reply.json()["status" if reply.is_success else "code"]

    assert await top_up(lost[0], "30.01") == "recipient_limit_exceeded"
    assert await top_up(lost[0], "15.00") == "succeeded"
    new = await world.place(treat("giftpro"), recipient=ANN)
    assert await top_up(new, "5.01") == "recipient_limit_exceeded"
    assert await top_up(new, "5.00") == "succeeded"


async def test_no_event_tells_of_it_until_a_replay_completes_it(site):
    await site.back_up()
    items = [treat("gps", points=700), {"reward": "treat"}, treat("giftpro")]
    request = {"key": "k", "reference": "award-1", "metadata": {"team": "blue"}}
    order = await site.world.place(*items, **request)
    world = await site.restore()
    await site.resume()
    await world.control["gps"].finish()
    shown = await world.until(order, lambda it: it["fulfilments"][0]["status"] == "fulfilled")
    assert (shown["points"], shown["reference"], await announced(world, order)) == (None, None, [])

    replies = await asyncio.gather(*(world.place(*items, status=200, **request) for _ in "ab"))
    for name in ("id", "reference", "metadata", "points", "total", "customer", "recipient"):
        assert [each[name] for each in replies] == [order[name]] * 2
    for name in ("id", "fulfilment_id", "reward", "product", "points"):
        assert [it[name] for it in replies[0]["items"]] == [it[name] for it in order["items"]]
    first = (await announced(world, order))[0]
    assert (first["type"], first["data"]["points"]) == ("order.created", order["points"])
    assert (await world.place(*items, key="k", status=422))["code"] == "idempotency_key_reused"
    assert await world.bought() == {"gps": 2, "giftpro": 1}
    await assert_balanced(world)


@pytest.mark.parametrize("cancelled", [False, True])
async def test_a_part_that_no_provider_shows_is_sent_only_on_an_operators_word(site, cancelled):
    await site.back_up()
    await pause(site.world, "gps")
    items = [treat("gps"), treat("giftpro")]
    order = await site.world.place(*items, key="k", status=202)
    await site.world.until(order, lambda it: placed_as(it, 1))
    world = await site.restore()
    await site.resume()
    unsent, bought = (part["id"] for part in order["fulfilments"])
    assert [part["id"] for part in (await world.read(order))["fulfilments"]] == [bought]
    if cancelled:
        assert (await cancel(world, order)).is_success

    again = await world.place(*items, key="k", status=200)
    assert again["fulfilments"][0]["status"] == "unconfirmed"
    assert await world.bought() == {"giftpro": 1}
    reply = await world.decide(unsent, "resend")
    if cancelled:
        assert reply.json()["code"] == "cancel_asked"
    else:
        await world.until(order, placed_as)
        assert await world.bought() == {"gps": 1, "giftpro": 1}
        await assert_balanced(world)


async def test_a_request_for_something_else_leaves_it_for_the_true_one(site):
    await site.back_up()
    items = [treat("rewardops"), treat("gps")]
    order = await site.world.place(*items, key="k")
    world = await site.restore()
    for wrong in (
        basket(treat("giftpro"), treat("gps")),
        basket(treat("rewardops"), treat("gps", quantity=2)),
        basket(*items, customer=CUSTOMER | {"id": "e-18"}),
    ):
        problem = (await world.post("orders", wrong, key="k")).json()
        assert (problem["code"], order["id"] in problem["detail"]) == (
            "bought_before_restore",
            True,
        )
    patch = {"recipient": {"name": "Somebody Else"}}
    reply = await world.api.patch(f"{STAFF}/orders/{order['id']}", json=patch)
    assert reply.json()["code"] == "bought_before_restore"
    await world.place(*items, key="k", status=200)


async def test_a_replay_keeps_the_route_and_the_price_that_were_bought(site):
    await site.back_up()
    order = await site.world.place({"reward": "treat"}, key="k")
    dearer = route("giftpro", value=gbp("15.00"))
    set_programme(site, rewards={"treat": {"routes": [dearer]}}, limits={"per_day": "1"})
    world = await site.restore()
    again = await world.place({"reward": "treat"}, key="k", status=200)
    assert (placed_as(again), again["total"]) == (placed_as(order), order["total"])
    assert again["items"][0]["reward"] == "treat"
    await assert_balanced(world)


async def test_one_that_cannot_be_read_is_a_case_until_it_can(site):
    await site.back_up()
    order = await site.world.place(treat("giftpro"))
    await site.world.control["giftpro"].fault("error_before", "get_order", probability=1)
    world = await site.restore()
    (case,) = (await world.admin.get("/v1/admin/review")).json()["data"]
    assert (case["order_id"], case["reasons"]) == (order["id"], ["not_rebuilt"])

    await world.control["giftpro"].clear_faults()

    async def is_whole():
        await check_again(site.config)
        return not (await world.read(order))["needs_review"]

    await eventually(is_whole)
    assert len(await world.codes(order)) == 1
    assert (await budget(world))["per_month"]["spent"] == gbp("10.00")


async def test_erasure_reaches_it_and_a_replay_brings_nothing_back(site):
    await site.back_up()
    known = await site.world.place(treat("rewardops"), recipient=ANN, key="k")
    # GiftPro keeps no customer id, by which an erasure could find the order.
    nameless = await site.world.place(treat("giftpro"), recipient=ANN)
    world = await site.restore()
    assert (await world.read(known))["recipient"]["email"] == ANN["email"]
    assert (await erase(world))["erased"] == [known["id"]]
    again = await world.place(treat("rewardops"), recipient=ANN, key="k", status=200)
    assert "ann@" not in str([again, await world.read(nameless)])


async def test_its_key_stays_used_after_retention_and_another_check(site):
    await site.back_up()
    await finished(site.world, key="k")
    world = await site.restore()
    await sweep_everything(world)
    await site.resume()
    assert await listed(world.api) == []
    assert (await world.place(treat("giftpro"), key="k", status=410))["code"] == "record_expired"


async def test_a_replay_that_looks_like_an_order_without_our_reference_is_not_sent(site):
    await site.back_up()
    await site.world.control["giftpro"].fault("hide_reference", "create_order")
    order = await site.world.place(treat("giftpro"), key="k")
    site.tables = merged(site.tables, {"providers": {"giftpro": {"review_after": 0.05}}})
    world = await site.restore()
    await site.resume()

    assert (await world.place(treat("giftpro"), key="k", status=202))["status"] == "unconfirmed"
    await world.until(order, needs_review=True)
    (case,) = (await world.admin.get("/v1/admin/review")).json()["data"]
    assert [each["provider_order_id"] for each in case["candidates"]] == [placed_as(order)]
    await world.place(treat("giftpro"), recipient=ANN)
    assert await world.bought() == {"giftpro": 2}


async def test_the_report_lists_top_ups_and_redeems_since_the_backup(site):
    async def move(action, order, amount):
        (code,) = await site.world.codes(order)
        body = {"code": code["value"], "amount": gbp(amount)}
        assert (await site.world.post(f"codes/{action}", body)).json()["status"] == "succeeded"

    early = await finished(site.world)
    await move("redeem", early, "1.00")
    await site.back_up()
    late = await finished(site.world)
    await move("top-up", early, "5.00")
    await move("redeem", late, "2.00")
    await site.restore()

    changes = site.report.balances.changes
    assert site.report.balances.not_read == 0
    assert sorted((str(each.amount), each.order_id) for each in changes) == [
        ("2.00 GBP", late["id"]),
        ("5.00 GBP", early["id"]),
    ]
    fewer = (await check_again(site.config, vouchers=1)).balances
    assert (len(fewer.changes), fewer.not_read) == (1, 1)


async def test_a_connection_that_was_never_used_needs_no_trust(site):
    await site.world.place(treat("gps"))
    await site.back_up()
    await site.restore(trust=())
    assert site.report.problems == []


async def test_the_rest_of_one_that_needed_approval_needs_it_again(site):
    await require_approval(site.world)
    site.tables = site.world.tables
    await site.back_up()
    await pause(site.world, "gps")
    items = [treat("gps"), treat("giftpro")]
    order = await site.world.place(*items, key="k", status=202)
    await decide(site.world, order, "approve")
    await site.world.until(order, lambda it: placed_as(it, 1))
    world = await site.restore()
    await site.resume()

    await world.place(*items, key="k", status=200)
    await world.decide(order["fulfilments"][0]["id"], "resend")
    assert (await world.read(order))["hold"]["reasons"] == ["approval"]
    assert (await decide(world, order, "approve")).is_success
    await world.until(order, placed_as)
    assert await world.bought() == {"gps": 1, "giftpro": 1}
    await assert_balanced(world)


async def test_a_programme_with_no_currency_takes_the_providers(site):
    await site.back_up()
    order = await site.world.place(treat("giftpro"), key="k")
    await site.world.control["giftpro"].fault("error_before", "get_order", probability=1)
    set_programme(site, currency=None, exchange_rates=None)
    world = await site.restore()
    assert (await world.read(order))["needs_review"]
    await world.control["giftpro"].clear_faults()
    await world.until(order, needs_review=False, total=order["total"])
    await world.place(treat("giftpro"), key="k", status=200)


async def test_the_console_and_the_export_say_which_orders_are_recovered(site):
    kept = await site.world.place(treat("gps"))
    await site.back_up()
    lost = await site.world.place(treat("gps"))
    world = await site.restore()

    export = await world.admin.get("/v1/admin/export", params={"format": "csv"})
    rows = csv.DictReader(io.StringIO(export.content.decode("utf-8-sig")))
    assert {row["order_id"]: row["recovered"] for row in rows} == {
        kept["id"]: "false",
        lost["id"]: "true",
    }
    console = await signed_in(world.running)
    for path, badges in (("", 1), (f"/{kept['id']}", 0), (f"/{lost['id']}", 1)):
        page = await console.get(f"/console/orders{path}")
        assert len(re.findall(r'class="badge [^"]*">Recovered<', page.text)) == badges


async def test_a_key_rotated_since_the_backup_changes_nothing(site, monkeypatch):
    monkeypatch.setattr("gateway.admin.key_usage.SILENCE", 2)
    await site.back_up()
    await site.stop()
    site.store = replace(site.store, encryption_keys=[generate_key(), *site.store.encryption_keys])
    await rotate_keys((await site.start()).gateway)
    order = await finished(site.world, key="k")
    codes = await site.world.codes(order)
    world = await site.restore()
    await site.resume()

    assert (site.verdicts(), await world.codes(order)) == ({order["id"]: "recovered"}, codes)
    assert (await world.place(treat("giftpro"), key="k", status=200))["id"] == order["id"]
    assert await world.bought() == {"giftpro": 1}
