"""What each release stored can still be read. The data comes from `format_N/make.py`."""

import contextlib
import json
import re
from base64 import b64decode
from datetime import UTC, datetime
from pathlib import Path

import pytest
from msgspec.structs import replace

from gateway.bootstrap import Role
from gateway.config import read_config
from gateway.orders.rules import spend_limits
from gateway.sandbox import Sandbox
from gateway.store.clock import Clock
from gateway.store.keyring import FORMAT_VERSION
from gateway.store.store import Store
from tests.admin.format_1.make import ENCRYPTION_KEY
from tests.admin.helpers import listed, restore_from
from tests.support.harness import running_gateway
from tests.support.waiting import eventually
from tests.support.world import STAFF, World, gbp, standard_tables, treat


class Stored:
    """One release's keys and backup, and what it answered from them."""

    def __init__(self, format):
        self.format = format
        self.folder = Path(__file__).parents[1] / f"format_{format}"
        self.expected = json.loads((self.folder / "expected.json").read_text())
        self.orders, self.answers = self.expected["orders"], self.expected["answers"]

    async def load_keys(self, settings):
        # Not monitored, because the keys replace the store's id.
        async with contextlib.aclosing(Store(settings)) as store:
            await store.open()
            for line in (self.folder / "store.jsonl").read_text().splitlines():
                command, key, *arguments = json.loads(line)
                await store.write(command, store.key(key), *map(b64decode, arguments))


EARLIER_FORMATS = range(1, FORMAT_VERSION)


@pytest.fixture(params=EARLIER_FORMATS, ids="format_{}".format)
def stored(request):
    return Stored(request.param)


@pytest.fixture(autouse=True, params=[0, 20], ids=["today", "in_twenty_years"])
def years_later(request, monkeypatch):
    now = Clock.now
    monkeypatch.setattr(Clock, "now", lambda clock: now(clock) + request.param * 365 * 86400)


@contextlib.asynccontextmanager
async def opened(stored, source, store_settings, role=Role.API):
    """In the API role no work is taken, so nothing changes, however overdue it has become."""
    settings = replace(store_settings, encryption_keys=[ENCRYPTION_KEY])
    async with Sandbox() as sandbox:
        tables = standard_tables(sandbox.connections) | {"server": {}}
        if source == "keys":
            await stored.load_keys(settings)
        else:
            await restore_from(
                stored.folder / "backup.bin", replace(read_config(tables), store=settings)
            )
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


async def check_answers(world, stored, paths):
    for path in paths:
        expected = stored.answers[path]
        answer = (await (world.admin if "/admin/" in path else world.api).get(path)).json()
        assert as_far_as(expected, answer) == expected, path


async def test_the_stored_keys_give_the_answers_that_they_gave_then(stored, store_settings):
    async with opened(stored, "keys", store_settings) as world:
        await check_answers(world, stored, stored.answers)
        assert sum([sum((await each.calls()).values()) for each in world.control.values()]) == 0


async def test_the_backup_gives_them_too_but_for_what_a_restore_changes(stored, store_settings):
    # The catalogue is not in a backup, and the rest show a waiting order or its new event.
    waiting = "|".join(id for key, id in stored.orders.items() if key in ("queued", "held"))
    changed = rf"products|queued|customer|events|/orders$|/webhooks$|{waiting}"
    if "held" in stored.orders:
        changed += "|review"  # a restore puts a held order before a person
    paths = [path for path in stored.answers if not re.search(changed, path)]
    async with opened(stored, "backup", store_settings) as world:
        await check_answers(world, stored, paths)
        events = stored.answers[f"{STAFF}/events?limit=100"]["data"]
        assert as_far_as(events, (await listed(world.api, "events"))[: len(events)]) == events
        assert (await world.read({"id": stored.orders["queued"]}))["status"] == "unconfirmed"


@pytest.mark.parametrize("source", ["keys", "backup"])
async def test_its_keys_stay_taken_and_its_spend_stays_spent(stored, source, store_settings):
    async with opened(stored, source, store_settings) as world:
        again = await world.place(
            treat("giftpro"), key="fulfilled", reference="award-1", status=200
        )
        assert again["id"] == stored.orders["fulfilled"]
        await world.place(treat("giftpro"), key="removed", status=410)
        redeem = {"code": stored.expected["code"], "amount": gbp("1.00")}
        reply = await world.post("codes/redeem", redeem, key="redeemed")
        assert reply.json()["id"] == stored.expected["operation"]

        repository = world.gateway.orders.repository
        versioned, _ = await repository.find_fulfilment(
            ["staff"], repository.with_code(stored.expected["code"])
        )
        assert versioned.record.id == stored.orders["fulfilled"]
        made_on = datetime.fromtimestamp(versioned.record.created_at, UTC).date()
        counters = spend_limits.counters("GBP", made_on).values()
        spent = await repository.store.call("HMGET", repository.keys.spend("staff"), *counters)
        # A held order counts on the day for which it is scheduled.
        total, held = stored.expected["spent"], 1000 * ("held" in stored.orders)
        assert list(map(int, spent)) == [total - held, total - held, total]


async def test_its_queued_order_is_sent_once_its_connection_is_resumed(stored, store_settings):
    async with opened(stored, "keys", store_settings, Role.WORKER) as world:
        assert world.gateway.connections.pause_of("gps").reason == "to queue orders"
        await world.gateway.connections.resume("gps")
        await world.until({"id": stored.orders["queued"]}, status="accepted")
        assert await world.bought() == {"gps": 1}


@pytest.mark.parametrize("source", ["keys", "backup"])
async def test_the_audit_trail_carries_over(source, store_settings):
    stored = Stored(2)
    async with opened(stored, source, store_settings) as world:
        assert (
            await world.gateway.store.call("HGET", world.gateway.store.key("meta"), "format")
            == b"%d" % FORMAT_VERSION
        )
        audit = (await world.admin.get("/v1/admin/audit")).json()["data"]
        expected = stored.expected["audit"]
        assert as_far_as(expected, audit[-len(expected) :]) == expected != []


@pytest.mark.parametrize("years_later", [20], indirect=True)
async def test_reads_that_format_2_queued_twice_go_on_in_one_queue(store_settings):
    async with opened(Stored(2), "keys", store_settings, Role.WORKER) as world:
        store, keys = world.gateway.store, world.gateway.orders.repository.keys

        async def lengths():
            twins = {"gps": ("new-lookup", "lookup"), "rewardops": ("codes", "watch")}
            return [
                await store.call("ZCARD", keys.queue("staff", queue, connection))
                for connection, queues in twins.items()
                for queue in queues
            ]

        async def are_single():
            return await lengths() == [0, 1, 0, 1]

        await eventually(are_single)


async def test_a_held_order_can_still_be_cancelled(store_settings):
    stored = Stored(2)
    async with opened(stored, "keys", store_settings) as world:
        held = {"id": stored.orders["held"]}
        assert (await world.post(f"orders/{held['id']}/cancel", {})).is_success
        await world.until(held, status="cancelled")
