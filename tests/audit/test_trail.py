"""Finding entries, and keeping them."""

import asyncio
import itertools
from datetime import datetime, timedelta

import pytest

from gateway.audit.trail import MAX_EXAMINED
from schemas.audit import AuditAction
from tests.admin.helpers import finished, sweep_everything
from tests.audit.support import trail
from tests.support.waiting import eventually
from tests.support.world import CUSTOMER, READER_KEY, faults, open_world
from tests.web.console.support import MARKUP, signed_in

CHOICES = {
    "action": [AuditAction.CODE_READ, AuditAction.DECISION],
    "client": ["hr", "hr-portal"],
    "order_id": ["ord_1", "ord_12"],
}


@pytest.fixture(scope="module")
async def filled(store_server):
    async with open_world(store_server.settings()) as world:
        for action, client, order_id in [*itertools.product(*CHOICES.values())] * 3:
            await world.gateway.audit.record(action, client, order_id=order_id)
        yield world


async def test_any_filters_page_through_exactly_what_matches(filled):
    every = await trail(filled, limit=200)
    assert len(every) >= 24
    assert [each["id"] for each in every] == sorted({each["id"] for each in every})
    since, until = every[3]["at"], every[20]["at"]
    start, end = map(datetime.fromisoformat, (since, until))

    for size in range(4):
        for names in itertools.combinations(CHOICES, size):
            filters = {name: CHOICES[name][0] for name in names}
            matching = [each for each in every if filters.items() <= each.items()]
            assert await trail(filled, limit=2, **filters) == matching
            assert await trail(filled, limit=2, since=since, until=until, **filters) == [
                each for each in matching if start <= datetime.fromisoformat(each["at"]) < end
            ]


async def test_odd_queries_find_nothing_or_are_refused_by_field(filled):
    for query in ({"until": "1900-01-01"}, {"since": "9000-01-01"}, {"client": "hr 1"}):
        reply = await filled.admin.get("/v1/admin/audit", params=query)
        assert reply.status_code == 422 or reply.json()["data"] == []
    for field, query in {
        "cursor": "cursor=12",
        "action": "action=dance",
        "until": "since=2026-02-01&until=2026-01-01",
    }.items():
        assert list(faults(await filled.admin.get(f"/v1/admin/audit?{query}"))) == [field]


async def test_the_console_filters_and_pages(filled):
    reader = await signed_in(filled.running, READER_KEY)
    today = datetime.fromisoformat((await trail(filled))[0]["at"]).date()

    async def rows(**query):
        page = await reader.get("/console/audit", params=query)
        assert page.status_code == 200
        assert MARKUP not in page.text
        return page.text.count('data-label="Client"'), "Next page" in page.text

    assert await rows(action="decision", client="hr", **{"from": today}) == (6, False)
    assert await rows(order_id="ord_1", limit=5) == (5, True)
    assert await rows(to=today - timedelta(days=1)) == (0, False)
    assert await rows(client=MARKUP) == (0, False)


async def test_a_page_examines_a_bounded_number_and_leads_on(world):
    record = world.gateway.audit.record
    await record(AuditAction.EXPORT, "hr")
    others = [(AuditAction.EXPORT, "finance"), (AuditAction.CODE_READ, "hr")] * MAX_EXAMINED
    await asyncio.gather(*(record(*each) for each in others))

    first = (await world.admin.get("/v1/admin/audit?action=export&client=hr")).json()
    assert (first["data"], bool(first["next_cursor"])) == ([], True)
    assert len(await trail(world, action="export", client="hr")) == 1


async def test_workers_remove_entries_older_than_audit_days_with_their_index(world):
    audit, store = world.gateway.audit, world.gateway.store
    await audit.record(AuditAction.CODE_READ, "hr", order_id="ord_1")
    ((_, fields),) = await store.call("XRANGE", audit.key, "-", "+")
    index = store.tagged("@audit", "index")
    for key in (audit.key, index):
        await store.write("DEL", key)
    for days in (31, 29):
        await store.write("XADD", audit.key, int((store.now() - days * 86400) * 1000), *fields)
    await audit.rebuild_index()
    _, newer = await trail(world, order_id="ord_1")

    tables = {"retention": {"audit_days": 30}}
    async with open_world(store.settings, **tables):

        async def swept():
            return await trail(world) == [newer]

        await eventually(swept)
    assert await store.call("ZCARD", index) == 3


async def test_entries_outlive_erasure_and_retention_and_follow_a_rename(world):
    order = await finished(world)
    await world.admin.post("/v1/admin/connections/gps/pause", json={"reason": "A test"})
    await world.gateway.maintenance.eraser.erase("staff", CUSTOMER["id"], by="operators")
    await sweep_everything(world)
    providers, staff = world.tables["providers"], world.tables["programmes"]["staff"]
    both = {"providers": ["shop", "giftpro"], "rewards": None}
    await world.reconfigure(
        providers={"gps": None, "shop": providers["gps"] | {"formerly": "gps"}},
        programmes={
            "staff": None,
            "people": staff | both | {"formerly": "staff", "rewards": {}},
            "sales": both,
        },
        clients={"staff-portal": {"programmes": ["people"]}, "operators": {"suppliers": []}},
        webhooks={"hr": {"programmes": ["people"]}},
    )

    assert await trail(world, "action", "programme", "connection", "order_id") == [
        ("code_read", "people", None, order["id"]),
        ("pause", None, "shop", None),
        ("erasure", "people", None, None),
    ]
