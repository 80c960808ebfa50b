"""What the first release stored can still be read. The data comes from `format_1/make.py`."""

import contextlib
import json
import re
from base64 import b64decode
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from gateway.bootstrap import Role
from gateway.config import read_config
from gateway.orders.rules import spend_limits
from gateway.sandbox import Sandbox
from gateway.store import open_store
from gateway.store.clock import Clock
from tests.admin.format_1.make import ENCRYPTION_KEY, FOLDER
from tests.admin.helpers import listed, restore_from
from tests.support.harness import running_gateway
from tests.support.world import STAFF, World, gbp, standard_tables, treat

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ORDERS = EXPECTED["orders"]


@pytest.fixture(autouse=True, params=[0, 20], ids=["today", "in_twenty_years"])
def years_later(request, monkeypatch):
    now = Clock.now
    monkeypatch.setattr(Clock, "now", lambda clock: now(clock) + request.param * 365 * 86400)


async def load_keys(settings):
    async with open_store(settings) as store:
        for line in (FOLDER / "store.jsonl").read_text().splitlines():
            command, key, *arguments = json.loads(line)
            await store.write(command, store.key(key), *map(b64decode, arguments))


@contextlib.asynccontextmanager
async def opened(source, store_settings, role=Role.API):
    """In the API role no work is taken, so nothing changes, however overdue it has become."""
    settings = replace(store_settings, encryption_keys=[ENCRYPTION_KEY])
    async with Sandbox() as sandbox:
        tables = standard_tables(sandbox.connections) | {"server": {}}
        if source == "keys":
            await load_keys(settings)
        else:
            await restore_from(FOLDER / "backup.bin", replace(read_config(tables), store=settings))
        async with running_gateway(tables, settings, role=role) as running:
            if source == "keys":
                await running.ready()
            yield World(running, sandbox, None, tables)


def as_far_as(expected, answer):
    """The answer without the fields that have been added since."""
    if isinstance(expected, dict) and isinstance(answer, dict):
        return {name: as_far_as(expected[name], answer[name]) for name in answer.keys() & expected}
    if isinstance(expected, list) and isinstance(answer, list) and len(expected) == len(answer):
        return list(map(as_far_as, expected, answer))
    return answer


async def check_answers(world, paths):
    for path in paths:
        expected = EXPECTED["answers"][path]
        answer = (await (world.admin if "/admin/" in path else world.api).get(path)).json()
        assert as_far_as(expected, answer) == expected, path


async def test_the_stored_keys_give_the_answers_that_they_gave_then(store_settings):
    async with opened("keys", store_settings) as world:
        await check_answers(world, EXPECTED["answers"])
        assert sum([sum((await each.calls()).values()) for each in world.control.values()]) == 0


async def test_the_backup_gives_them_too_but_for_what_a_restore_changes(store_settings):
    # The catalogue is not in a backup, and the rest show the queued order or its new event.
    changed = rf"products|queued|customer|events|/orders$|/webhooks$|{ORDERS['queued']}"
    paths = [path for path in EXPECTED["answers"] if not re.search(changed, path)]
    async with opened("backup", store_settings) as world:
        await check_answers(world, paths)
        events = EXPECTED["answers"][f"{STAFF}/events?limit=100"]["data"]
        assert as_far_as(events, (await listed(world.api, "events"))[: len(events)]) == events
        assert (await world.read({"id": ORDERS["queued"]}))["status"] == "unconfirmed"


@pytest.mark.parametrize("source", ["keys", "backup"])
async def test_its_keys_stay_taken_and_its_spend_stays_spent(source, store_settings):
    async with opened(source, store_settings) as world:
        again = await world.place(
            treat("giftpro"), key="fulfilled", reference="award-1", status=200
        )
        assert again["id"] == ORDERS["fulfilled"]
        await world.place(treat("giftpro"), key="removed", status=410)
        redeem = {"code": EXPECTED["code"], "amount": gbp("1.00")}
        reply = await world.post("codes/redeem", redeem, key="redeemed")
        assert reply.json()["id"] == EXPECTED["operation"]

        repository = world.gateway.orders.repository
        versioned, _ = await repository.find_fulfilment(
            ["staff"], repository.with_code(EXPECTED["code"])
        )
        assert versioned.record.id == ORDERS["fulfilled"]
        made_on = datetime.fromtimestamp(versioned.record.created_at, UTC).date()
        counters = spend_limits.counters("GBP", made_on).values()
        spent = await repository.store.call("HMGET", repository.keys.spend("staff"), *counters)
        assert list(map(int, spent)) == [EXPECTED["spent"]] * 3


async def test_its_queued_order_is_sent_once_its_connection_is_resumed(store_settings):
    async with opened("keys", store_settings, Role.WORKER) as world:
        assert world.gateway.connections.pause_of("gps").reason == "to queue orders"
        await world.gateway.connections.resume("gps")
        await world.until({"id": ORDERS["queued"]}, status="accepted")
        assert await world.bought() == {"gps": 1}
