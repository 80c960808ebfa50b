"""A restore is only as safe as the providers' listings, so it does not take them on trust."""

import pytest

from gateway.store import StoreRefused
from gateway.tools.backup.restore import check_again
from tests.admin.helpers import finished, operate, pause, sweep_everything
from tests.support.prices import set_price
from tests.support.references import hide_reference
from tests.support.unreadable import make_unreadable
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, basket, gbp, merged, placed_as, treat
from tests.tools.backup.site import sent
from tests.web.console.support import leads_to, signed_in, submit

pytestmark = pytest.mark.slow


async def back_up_with_an_order_at_each(site):
    for name in PROVIDERS:
        await site.world.place(treat(name))
    await site.back_up()


async def resume(world, name):
    return await world.admin.post(f"/v1/admin/connections/{name}/resume")


async def test_an_order_under_another_programme_ref_is_listed(site):
    site.tables = merged(site.tables, {"providers": {"gps": {"programme_ref": "1001"}}})
    await site.back_up()
    request = {"key": "late", "options": {"programme_ref": "1002"}}
    order = await site.world.place(treat("gps"), **request)
    world = await site.restore()
    assert site.verdicts() == {order["id"]: "recovered"}
    await world.place(treat("gps"), status=200, **request)
    await site.resume()
    assert placed_as(await world.until(order, sent)) == placed_as(order)
    assert await world.bought() == {"gps": 1}


async def test_an_empty_listing_holds_every_connection_until_a_full_one_comes(site):
    await back_up_with_an_order_at_each(site)
    order = await site.world.place(treat("giftpro"), key="late")
    await site.world.control["giftpro"].fault("empty_page", "list_orders", probability=1)
    world = await site.restore(trust=())
    await world.place(treat("giftpro"), key="late", status=202)

    refusal = await resume(world, "gps")
    assert (refusal.status_code, refusal.json().get("code")) == (409, "not_reconciled")
    assert "giftpro" in refusal.json()["detail"]
    assert list(site.report.unproven) == ["giftpro"]

    await world.control["giftpro"].clear_faults()
    await site.resume()
    assert placed_as(await world.until(order, sent)) == placed_as(order)
    assert (await world.bought())["giftpro"] == 2


async def test_a_replay_that_is_listed_late_costs_what_was_paid(site):
    await back_up_with_an_order_at_each(site)
    order = await site.world.place(treat("gps"), key="late")
    await set_price(site.world, "gps", 11)
    await site.world.control["gps"].fault("empty_page", "list_orders", probability=1)
    world = await site.restore(trust=())
    assert (await world.place(treat("gps"), key="late", status=202))["total"] == gbp("11.00")

    await world.control["gps"].clear_faults()
    await site.resume()
    # If a poll sees the purchase before the resume's check does, an operator has to link it.
    if not sent(await world.until(order, lambda it: sent(it) or it["needs_review"])):
        case = order["fulfilments"][0]["id"]
        await world.decide(case, "link", provider_order_id=placed_as(order))
    linked = await world.until(order, sent)
    assert (placed_as(linked), linked["total"]) == (placed_as(order), gbp("10.00"))


@pytest.mark.parametrize(
    ("fields", "unproven"), [({}, []), ({"emailAddress": "stranger@example.com"}, ["giftpro"])]
)
async def test_a_known_order_without_our_reference_is_judged_by_its_recipient(
    site, fields, unproven
):
    order = await site.world.place(treat("giftpro"))
    await site.back_up()
    control = site.world.control["giftpro"]
    await control.set_status(placed_as(order), hide_reference=True, fields=fields)
    await site.restore(trust=("gps", "rewardops"))
    assert list(site.report.unproven) == unproven


@pytest.mark.parametrize("hidden", [("get", "list"), ("create", "get", "list")], ids="-".join)
async def test_a_listing_without_references_cannot_protect_a_later_order(site, hidden):
    await hide_reference(site.world.control["giftpro"], *hidden)
    await site.world.place(treat("giftpro"))
    await site.back_up()
    await site.world.place(treat("giftpro"))
    await site.restore(trust=("gps", "rewardops"))
    assert "shows no references" in site.report.unproven["giftpro"]


async def test_an_entry_that_cannot_be_read_may_be_an_order_of_ours(site, monkeypatch):
    await back_up_with_an_order_at_each(site)
    make_unreadable(monkeypatch, "gps", placed_as(await site.world.place(treat("gps"))))
    await site.restore(trust=())
    assert site.report.unproven == {"gps": "1 of the list's entries cannot be read"}


async def test_a_listing_reaches_back_to_the_newest_known_order(site):
    site.tables = merged(site.tables, {"providers": {"gps": {"poll_overlap": 0.01}}})
    await site.world.place(treat("gps"))
    store = site.world.gateway.store
    placed_at = store.now()
    await eventually(lambda: store.now() > placed_at + 1.1)  # GPS dates orders to the second
    await site.back_up()
    await site.restore(trust=("giftpro", "rewardops"))
    assert (site.report.problems, site.report.matches) == ([], [])


async def test_a_used_connection_with_no_known_order_needs_the_operators_word(site):
    await finished(site.world)
    await sweep_everything(site.world)
    await site.back_up()
    await site.world.control["giftpro"].fault("empty_page", "list_orders", probability=1)
    await site.world.control["rewardops"].fault("hide_reference", "create_order")
    await site.world.place(treat("rewardops"))
    world = await site.restore(trust=())
    assert sorted(site.report.unproven) == ["giftpro", "rewardops"]
    assert (await check_again(site.config)).unproven == site.report.unproven
    assert "--trust" in (await resume(world, "gps")).json()["detail"]
    with pytest.raises(StoreRefused, match="--trust giftpor"):
        await check_again(site.config, trust=["giftpor"])

    assert (await check_again(site.config, trust=["giftpro", "rewardops"])).problems == []
    assert (await resume(world, "gps")).status_code == 200


async def test_trusting_a_listing_does_not_excuse_its_failing_later(site):
    await site.back_up()
    world = await site.restore()
    await world.control["giftpro"].refuse_connections()
    assert (await resume(world, "gps")).status_code == 409
    await check_again(site.config, trust=["giftpro"])
    assert (await resume(world, "gps")).status_code == 200


@pytest.mark.parametrize("by", ["api", "command", "console", "after_another_pause"])
async def test_a_resume_lists_again(site, by):
    """The lost gateway's last call lands after the restore has looked."""
    await back_up_with_an_order_at_each(site)
    lost_store = site.store
    await site.restore(trust=())
    await site.stop()
    site.store, new_store = lost_store, site.store
    order = await (await site.start()).place(treat("giftpro"), key="late")
    await site.stop()
    site.store = new_store
    world = await site.start()

    if by == "after_another_pause":
        await world.admin.post("/v1/admin/connections/giftpro/pause", json={"reason": "To be sure"})
    if by == "command":
        assert (await operate(world, "connections", "resume", "giftpro")).exit_code == 0
    elif by == "console":
        assert leads_to(await submit(await signed_in(world.running), "providers/giftpro/resume"))
    else:
        assert (await resume(world, "giftpro")).status_code == 200
    await world.post("orders", basket(treat("giftpro")), key="late")
    assert placed_as(await world.until(order, sent)) == placed_as(order)
    assert (await world.bought())["giftpro"] == 2


async def test_a_backup_taken_before_the_first_resume_is_listed_from_the_earlier_one(site):
    await site.back_up()
    await site.restore()
    since = site.report.since
    await site.back_up()
    await site.restore()
    assert site.report.since == since
    await site.resume()
    await pause(site.world, "gps")
    await site.back_up()
    await site.restore()
    assert site.report.since > since
