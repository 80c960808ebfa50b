"""A copy must not be heard from: not until it is resumed, and a drill copy never."""

import pytest

from providers.errors import NotSent
from tests.admin.helpers import finished, operate
from tests.support.scrapes import scrape
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, STAFF, gbp, placed_as, treat
from tests.web.console.support import leads_to, signed_in, submit

pytestmark = pytest.mark.slow


async def some_time_passes(world):
    """Several turns of every background loop."""
    store = world.gateway.store
    until = store.now() + 1
    await eventually(lambda: store.now() > until)


async def test_a_restore_holds_webhooks_until_they_are_resumed(site):
    await site.back_up()
    await site.stop()
    site.receiver.deliveries.clear()
    world = await site.restore()
    order = await world.place(treat("gps"), status=202)
    await some_time_passes(world)
    assert site.receiver.deliveries == []

    assert (await world.api.post(f"{STAFF}/webhooks/hr/test")).json()["code"] == "webhooks_paused"
    assert (await world.api.get(f"{STAFF}/webhooks/hr")).json()["paused"]
    assert (await scrape(world.running)).values("webhooks_paused") == [1]
    assert "paused by restore" in (await operate(world, "webhooks", "status")).output
    assert (await world.api.post("/v1/admin/webhooks/resume")).status_code == 403

    assert "delivering" in (await operate(world, "webhooks", "resume")).output
    await eventually(lambda: order["id"] in str(site.receiver.events()))
    assert (await scrape(world.running)).values("webhooks_paused") == [0]


async def test_the_console_shows_that_pause_and_lifts_it(site):
    await site.back_up()
    browser = await signed_in((await site.restore()).running)
    assert "Resume webhooks" in (await browser.get("/console/webhooks")).text
    page = await browser.get(leads_to(await submit(browser, "webhooks/resume")))
    assert ("being delivered" in page.text, "Resume webhooks" in page.text) == (True, False)


async def test_a_drill_copy_neither_sends_nor_delivers_whatever_is_done_to_it(site):
    order = await finished(site.world)
    (code,) = await site.world.codes(order)
    supplied = placed_as(await site.world.place(treat("gps")))
    await site.back_up()
    await site.restore(drill=True)
    await site.stop()
    site.receiver.deliveries.clear()
    world = await site.start()
    before = {name: await each.calls() for name, each in world.control.items()}

    refusals = [
        *[await world.admin.post(f"/v1/admin/connections/{name}/resume") for name in PROVIDERS],
        await world.admin.post("/v1/admin/webhooks/resume"),
        await world.api.post(f"{STAFF}/webhooks/hr/test"),
        await world.api.patch(f"{STAFF}/orders/{order['id']}", json={"customer": {"name": "N N"}}),
        await world.admin.post(f"/v1/suppliers/gps/orders/{supplied}/accept", json={}),
    ]
    assert [(each.status_code, each.json()["code"]) for each in refusals] == [(409, "drill")] * 7

    store = world.gateway.store
    for key in ("paused", "webhooks-paused"):
        await store.write("DEL", store.key(key))
    await world.reconfigure(providers={"added": site.tables["providers"]["gps"]})
    for name in PROVIDERS:
        await world.place(treat(name), status=202)
    await world.post("codes/redeem", {"code": code["value"], "amount": gbp("1.00")})
    await world.post(f"orders/{order['id']}/cancel", {})
    added = world.gateway.connections["added"]
    assert not world.gateway.connections.is_healthy("added")
    with pytest.raises(NotSent, match="drill"):
        await added.http.send((await added.adapter.prepare_accept(supplied))[0])
    await some_time_passes(world)

    assert site.receiver.deliveries == []
    for name, control in world.control.items():
        made = {call for call, _ in (await control.calls()).items() - before[name].items()}
        assert all(call.startswith(("list_", "get_", "token")) for call in made), made


async def test_a_backup_of_a_drill_copy_restores_as_a_drill(site):
    await site.back_up()
    await site.restore(drill=True)
    await site.back_up()
    world = await site.restore()
    assert (await world.admin.post("/v1/admin/connections/gps/resume")).json()["code"] == "drill"


async def test_a_drill_copy_reconciles_only_on_request(site):
    await site.back_up()
    late = await site.world.place(treat("giftpro"))
    site.tables["providers"]["giftpro"]["reconcile_interval"] = 0.1
    world = await site.restore(drill=True)
    await some_time_passes(world)
    assert (await world.admin.get("/v1/admin/reconciliation")).json() == {"data": []}
    result = await operate(world, "reconcile", "--since", "2020-01-01")
    assert (result.exit_code, late["id"] in result.output) == (0, False), result.output
    assert (await world.admin.get("/v1/admin/reconciliation")).json()["data"]
