"""Filling a store with orders."""

import asyncio
import itertools
import json
import secrets
from datetime import UTC, datetime, timedelta

import aiohttp
import httpx
import msgspec
import uvloop

from benchmarks import machine
from benchmarks.figures import require
from benchmarks.rig import AUTHORIZATION, ORDERS, wait_for
from gateway.config import load_config
from gateway.events import EventLog
from gateway.ledger.journal import Journal
from gateway.orders.admission import Admission
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.store import open_store
from schemas.lifecycle import Status

ORDERS_PER_CUSTOMER = 20
COST_CENTRES = 1000
_NO_RULES = Admission([], lambda _: None)
_MONTH = 30 * 86400
_ADDRESS = {"line1": "1 Sample Street", "city": "Testham", "postcode": "ZZ1 1ZZ", "country": "GB"}


def order_body(provider="gps", **more):
    """As JSON. UNIQUE is for the sender to replace."""
    customer = {
        "id": "e-UNIQUE",
        "name": "Test Customer",
        "email": "test.customer@example.com",
        "phone": "+442079460000",
    }
    order = {"reference": "award-UNIQUE", "customer": customer, "recipient": {"address": _ADDRESS}}
    return json.dumps(order | {"items": [{"reward": provider}]} | more)


def order_request(reward, key):
    return json.loads(order_body(reward).replace("UNIQUE", key))


def place(gateway, count, provider="gps", *, queued=False, **more):
    """Through the API and, unless they stay `queued`, the provider. Returns the orders' ids."""
    ids, template = [], order_body(provider, **more)

    async def place_all():
        async with aiohttp.ClientSession(headers={"Authorization": AUTHORIZATION}) as session:

            async def one(_):
                key = secrets.token_hex(8)
                body, headers = template.replace("UNIQUE", key), {"Idempotency-Key": key}
                async with session.post(gateway.url + ORDERS, data=body, headers=headers) as reply:
                    order = await reply.json()
                placed = reply.status == 201 and order["fulfilments"][0]["provider_order_id"]
                as_meant = order.get("status") == "queued" if queued else placed
                require(as_meant, f"an order was not {'queued' if queued else 'placed'}: {order}")
                ids.append(order["id"])

            await _for_each(range(count), one, at_once=16)

    uvloop.run(place_all())
    return ids


def seed(gateway, store, count):
    """Stores a month of orders by the repository's own commit, and returns their ids.

    Each is a copy of one really placed, with its own key, reference, provider's id and time, and
    with one event and one journal entry. Nine in ten are fulfilled. A customer's orders fall on
    different days, and so do a cost centre's, which gives a report the most daily totals to read.
    """
    (original,) = place(gateway, 1)
    with machine.on_server_core():
        ids = uvloop.run(_copy(load_config(gateway.config_path).store, original, count))
    if store:
        _wait_for_rewrite(store)
    return ids


def seed_scheduled(gateway, store, count):
    """Stores orders that are due evenly over the coming year, as copies of one really placed."""
    key, send_at = secrets.token_hex(8), datetime.now(UTC) + timedelta(days=1)
    body = order_request("gps", key) | {"send_at": send_at.isoformat()}
    headers = {"Authorization": AUTHORIZATION, "Idempotency-Key": key}
    order = httpx.post(gateway.url + ORDERS, json=body, headers=headers, trust_env=False).json()
    require(order.get("status") == "held", f"an order was not held: {order}")
    with machine.on_server_core():
        uvloop.run(_copy_held(load_config(gateway.config_path).store, order["id"], count - 1))
    _wait_for_rewrite(store)


def _wait_for_rewrite(store):
    def rewritten():
        state = store.call("INFO", "persistence")
        return "aof_rewrite_in_progress:0" in state and "aof_rewrite_scheduled:0" in state

    wait_for(rewritten, "the store to rewrite its log", every=0.5)


class _Backdating(Journal):
    """Enters each order on the day that it was made."""

    def __init__(self, store):
        super().__init__(store, lambda _: "UTC")
        self._labelled = set()

    def post(self, transaction, record, before, after, *, opening):
        super().post(transaction, record, after, None, opening=True)
        if not self._labelled.issuperset(after.labels):
            self._labelled.update(after.labels)
            self.labels.update(transaction, record.programme, None, after)


async def _copy(settings, original_id, count):
    async with open_store(settings) as store:
        repository, ids = (
            OrderRepository(store, EventLog(store), _Backdating(store), admission=_NO_RULES),
            [],
        )
        original = (await repository.get("staff", original_id)).record
        packed = msgspec.msgpack.encode(original)
        decode = msgspec.msgpack.Decoder(OrderRecord).decode
        times = itertools.count(original.created_at - _MONTH, _MONTH / count)

        async def one(number):
            key = repository.key_for("staff", f"seed-{number}")
            order = decode(packed.replace(original.key.encode(), key.encode()))
            order.created_at = order.updated_at = next(times)
            order.reference = f"award-{number}"
            customer = number % (count // ORDERS_PER_CUSTOMER)
            order.customer = msgspec.structs.replace(order.customer, id=f"e-{customer}")
            order.metadata = {"cost_centre": f"centre-{number % COST_CENTRES}"}
            (fulfilment,) = order.parts
            fulfilment.provider_order_id = str(number)
            if number % 10:
                fulfilment.items[0].status = Status.FULFILLED
                fulfilment.finished_at = order.created_at
            _, created = await repository.create(order)
            require(created, "an order's key was taken")
            ids.append(order.id)

        await _for_each(range(count), one, at_once=256)
    return ids


async def _copy_held(settings, original_id, count):
    async with open_store(settings) as store:
        repository = OrderRepository(store, EventLog(store), admission=_NO_RULES)
        original = (await repository.get("staff", original_id)).record
        packed = msgspec.msgpack.encode(original)
        decode = msgspec.msgpack.Decoder(OrderRecord).decode

        async def one(number):
            key = repository.key_for("staff", f"{original_id}-{number}")
            order = decode(packed.replace(original.key.encode(), key.encode()))
            order.reference = f"award-{key}"
            order.hold.send_at += 12 * _MONTH * number / count
            order.local_day = datetime.fromtimestamp(order.hold.send_at, UTC).date()
            _, created = await repository.create(order)
            require(created, "an order's key was taken")

        await _for_each(range(count), one, at_once=256)


async def _for_each(values, work, *, at_once):
    remaining = iter(values)

    async def worker():
        for value in remaining:
            await work(value)

    await asyncio.gather(*(worker() for _ in range(at_once)))
