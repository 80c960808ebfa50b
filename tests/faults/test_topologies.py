"""Several processes on one store, in each form that the manual offers."""

import asyncio

import pytest

from tests.faults.guarded_stores import GuardedCluster, GuardedSentinelSet
from tests.support.programs import require_program
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, STAFF, basket, placed_as, treat

LEAVER = {"programme": "staff", "customer": "e-17"}
TWO_WORKERS = {
    "server": {"workers": 2},
    "providers": {name: {"rate_limit": 1000, "timeout": 20} for name in PROVIDERS},
    "clients": {"staff-portal": {"rate_limit": 10_000}},
    "programmes": {"staff": {"limits": {"per_day": "10000.00"}, "budget_thresholds": ["0.1%"]}},
    "webhook_delivery": {"allow": ["127.0.0.1"]},
}


async def buy_by_racing(site, world, key):
    """One order from all three providers, by eight callers at once, followed to its end."""
    body = basket(*map(treat, PROVIDERS))
    replies = await asyncio.gather(*(world.post("orders", body, key=key) for _ in range(8)))
    assert sorted(reply.status_code for reply in replies) == [200] * 7 + [201]
    for control in world.control.values():
        await control.finish()
    order = await world.until(replies[0].json(), status="fulfilled")
    await site.heard_all_of(order)
    return order


async def test_a_worker_finishes_what_an_api_process_began(site):
    fetcher = await site.replica(role="worker")  # an API process fetches no catalogue
    api = await site.replica(role="api")
    assert await asyncio.to_thread(fetcher.process.stop) == 0
    await api.control["gps"].fault("rate_limit", "create_order", seconds=1)
    await api.control["giftpro"].fault("drop_after", "create_order")
    order = await api.place(treat("gps"), treat("giftpro"), status=202)
    assert [each["status"] for each in order["fulfilments"]] == ["queued", "unconfirmed"]
    assert site.receiver.events("order.created") == []

    worker = await site.replica(role="worker")
    assert (await worker.api.get(f"{STAFF}/orders")).status_code == 404
    await api.until(order, placed_as)
    await api.control["gps"].finish()
    await site.heard_all_of(await api.until(order, status="fulfilled"))
    assert await api.bought() == {"gps": 1, "giftpro": 1}


async def test_two_workers_buy_once(site):
    world = await site.replica(**TWO_WORKERS)
    await buy_by_racing(site, world, "award-1")
    assert await world.bought() == dict.fromkeys(PROVIDERS, 1)


@pytest.mark.parametrize("kind", [GuardedSentinelSet, GuardedCluster])
async def test_tls_and_the_documented_users_suffice_for_the_whole_gateway(site, kind):
    await site.start_store(kind, binary=require_program("redis-server"))
    world = await site.replica(**TWO_WORKERS)
    order = await buy_by_racing(site, world, "award-1")
    assert await world.bought() == dict.fromkeys(PROVIDERS, 1)

    await world.control["gps"].fault("drop_before", "create_order")
    lost = await world.place(treat("gps"), status=202)
    refunded = await world.place(treat("giftpro"), metadata={"team": "North"})
    endpoint = await world.post("webhooks", {"url": site.receiver.url})
    replies = [
        endpoint,
        await world.api.get(f"{STAFF}/webhooks/{endpoint.json()['id']}/attempts"),
        await world.api.delete(f"{STAFF}/webhooks/{endpoint.json()['id']}"),
        await world.decide(lost["fulfilments"][0]["id"], "fail"),
        await world.post(f"orders/{refunded['id']}/cancel", {}),
        await world.admin.post("/v1/admin/connections/gps/pause", json={"reason": "A test"}),
        await world.admin.post("/v1/admin/connections/gps/resume"),
        await world.admin.post("/v1/admin/reload"),
    ]
    for path in ("products", "orders", "events", f"orders/{order['id']}/codes"):
        replies.append(await world.api.get(f"{STAFF}/{path}"))
    for path in (
        "journal",
        "budget",
        *(f"reports/spend?group_by={g}" for g in ("customer", "team")),
    ):
        replies.append(await world.api.get(f"{STAFF}/{path}"))
    replies.append(await world.admin.post("/v1/admin/erase", json=LEAVER))
    await eventually(lambda: site.receiver.events("budget.threshold"))
    for path in ("/v1/admin/review", "/v1/admin/connections", "/metrics", "/readyz"):
        replies.append(await world.admin.get(path))
    replies.append(await world.admin.get("/v1/admin/audit"))
    replies.append(await world.admin.get("/v1/admin/audit?action=pause&client=operators"))
    assert len(replies[-1].json()["data"]) == 1
    assert [(each.url.path, each.text) for each in replies if not each.is_success] == []
    assert site.store.denials() == []
