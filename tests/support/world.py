"""A gateway in front of the three sandboxes, with a webhook receiver, as a platform meets it.

async with open_world(store_settings, providers={"gps": {"timeout": 1}}) as world:
    order = await world.place(treat("gps"))
"""

import contextlib
import uuid
from dataclasses import dataclass

from gateway.bootstrap import Role
from gateway.config import Scope
from gateway.sandbox import Sandbox
from providers.listings import variant_id
from tests.support.harness import RunningGateway, running_gateway
from tests.support.receiver import Receiver
from tests.support.sandbox import Control
from tests.support.waiting import eventually

KEY = "test-key-for-staff-portal"
OTHER_KEY = "test-key-for-sales-portal"
ADMIN_KEY = "test-key-for-operators"
READER_KEY = "test-key-for-auditors"

STAFF = "/v1/programmes/staff"
SALES = "/v1/programmes/sales"
PROVIDERS = ("gps", "rewardops", "giftpro")

CUSTOMER = {
    "id": "e-17",
    "name": "Test Customer",
    "email": "test.customer@example.com",
    "phone": "+442079460000",
}
ADDRESS = {"line1": "1 Sample Street", "city": "Testham", "postcode": "ZZ1 1ZZ", "country": "GB"}


def gbp(amount):
    return {"amount": amount, "currency": "GBP"}


# Ten pounds' worth from each provider.
TREATS = {
    "gps": {"sku": "CAFE10"},
    "rewardops": {"sku": "3011"},
    "giftpro": {"sku": "8", "value": gbp("10.00")},
}


def route(provider, **more):
    return {"provider": provider, **TREATS[provider], **more}


def item(provider, sku, **more):
    return {"variant": variant_id(provider, sku), **more}


def treat(provider, **more):
    return item(provider, **{**TREATS[provider], **more})


def basket(*items, **more):
    return {"customer": CUSTOMER, "recipient": {"address": ADDRESS}, "items": list(items), **more}


def merged(base, changes):
    """Tables are merged all the way down, and a value of None removes a key."""
    result = dict(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], value)
        else:
            result[key] = value
    return result


def standard_tables(connections, receiver=None):
    quick = {"timeout": 5, "poll_interval": 0.1, "rate_limit": 0, "breaker_reset": 0.3}
    for_operators = (Scope.ADMIN, Scope.ADMIN_READ, Scope.SUPPLIER)
    scopes = [scope.value for scope in Scope if scope not in for_operators]
    programme = {
        "providers": list(PROVIDERS),
        "currency": "GBP",
        "exchange_rates": {"USD": "0.8", "EUR": "0.85", "CAD": "0.6"},
        "rewards": {"treat": {"name": "A treat", "routes": [route(name) for name in PROVIDERS]}},
    }
    return {
        "server": {"public_url": "self"},
        "providers": {name: table | quick for name, table in connections.items()},
        "programmes": {"staff": programme, "sales": programme},
        "clients": {
            "staff-portal": {"key": KEY, "programmes": ["staff"], "scopes": scopes},
            "sales-portal": {"key": OTHER_KEY, "programmes": ["sales"], "scopes": scopes},
            "operators": {
                "key": ADMIN_KEY,
                "scopes": ["admin", "supplier"],
                "suppliers": ["gps", "rewardops"],
            },
            "auditors": {"key": READER_KEY, "scopes": ["admin:read"]},
        },
        "webhooks": {"hr": receiver.table("staff")} if receiver else {},
    }


@dataclass
class World:
    running: RunningGateway
    sandbox: Sandbox
    receiver: Receiver
    tables: dict

    def __post_init__(self):
        self.gateway = self.running.gateway
        self.api = self.running.client(KEY)
        self.other = self.running.client(OTHER_KEY)
        self.admin = self.running.client(ADMIN_KEY)
        self.control = {name: Control(self.sandbox.control_url, name) for name in PROVIDERS}

    async def reconfigure(self, **changes):
        tables = merged(self.tables, changes)
        await self.running.reconfigure(tables)
        self.tables = tables

    async def post(self, path, body, *, key=None, **headers):
        """To the staff programme, under a fresh Idempotency-Key unless one is given."""
        headers["Idempotency-Key"] = key or uuid.uuid4().hex
        return await self.api.post(f"{STAFF}/{path}", json=body, headers=headers)

    async def place(self, *items, status=201, key=None, **more):
        reply = await self.post("orders", basket(*items, **more), key=key)
        assert reply.status_code == status, reply.text
        return reply.json()

    async def quote(self, *items, country="GB", **more):
        body = {"recipient": {"country": country}, "items": list(items), **more}
        return await self.api.post(f"{STAFF}/quotes", json=body)

    async def read(self, order):
        reply = await self.api.get(f"{STAFF}/orders/{order['id']}")
        assert reply.status_code == 200, reply.text
        return reply.json()

    async def until(self, order, condition=lambda order: True, **fields):
        """The order, once it has these values and meets the condition."""
        latest = None

        async def arrived():
            nonlocal latest
            latest = await self.read(order)
            return all(latest[name] == value for name, value in fields.items()) and condition(
                latest
            )

        try:
            await eventually(arrived)
        except AssertionError as error:
            raise AssertionError(f"{error}: {latest}") from None
        return latest

    async def codes(self, order):
        await self.until(order, lambda order: all(i["codes"] != "pending" for i in order["items"]))
        return (await self.api.get(f"{STAFF}/orders/{order['id']}/codes")).json()["data"]

    async def bought(self):
        """How many orders each provider has really made, leaving out those with none."""
        counts = {name: len(await control.ledger()) for name, control in self.control.items()}
        return {name: count for name, count in counts.items() if count}

    async def decide(self, case_id, action, **more):
        body = {"reason": "Checked with the provider", **more}
        return await self.admin.post(f"/v1/admin/review/{case_id}/{action}", json=body)


@contextlib.asynccontextmanager
async def open_world(store_settings, *, role=Role.ALL, **changes):
    """`changes` are merged into the standard tables."""
    async with Sandbox() as sandbox, Receiver() as receiver:
        tables = merged(standard_tables(sandbox.connections, receiver), changes)
        async with running_gateway(tables, store_settings, role=role) as running:
            await running.ready()
            yield World(running, sandbox, receiver, tables)


def placed_as(order, index=0):
    """The provider's id for one of the order's fulfilments."""
    return order["fulfilments"][index]["provider_order_id"]


def faults(reply):
    """A 422's fault codes, by field."""
    assert reply.status_code == 422, reply.text
    return {fault["field"]: fault["code"] for fault in reply.json()["errors"]}
