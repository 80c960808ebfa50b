"""What the steps act on: gateways, their store, and the sandbox."""

import contextlib
import io
from dataclasses import dataclass

import httpx
import redis
from msgspec.structs import replace

from gateway.bootstrap import Gateway, open_gateway
from gateway.cli.store import mark_old
from gateway.config import read_config
from gateway.ledger.records import as_datetime
from gateway.orders.repository import EVERY
from gateway.sandbox import Sandbox
from gateway.store import StoreSettings
from gateway.tools.backup.archive import Archive
from gateway.tools.backup.backup import back_up
from gateway.tools.backup.restore import check_again, restore
from tests.machine.model import BREAKER_FAILURES, DAY, QUEUE_DEADLINE
from tests.support.apps import borrowed_app
from tests.support.holds import APPROVER, APPROVER_KEY
from tests.support.ports import HOST
from tests.support.sandbox import Control
from tests.support.world import ADMIN_KEY, KEY, PROVIDERS, STAFF, gbp, route, standard_tables

ROUTES = {
    "gps": route("gps"),
    "rewardops": route("rewardops"),
    "giftpro": route("giftpro", value=gbp("15.00")),  # the dearer one
}
_CONNECTION = {
    "timeout": 2,
    "rate_limit": 0,
    "poll_interval": 20,
    "review_after": 60,
    "breaker_failures": BREAKER_FAILURES,
    "queue_deadline": QUEUE_DEADLINE,
    "catalogue_refresh": 30 * DAY,
    "catalogue_full_refresh": 30 * DAY,
}
# Longer than the scheduler's sweep, so that a gateway finds what others have left in the store.
_SWEEP = 3.1
_PUTTING_BACK_TAKES = 20


def reward(*providers, strategy="priority"):
    return {"name": "A treat", "routes": [ROUTES[name] for name in providers], "strategy": strategy}


def _first_file(sandbox):
    clients = standard_tables({})["clients"]
    del clients["sales-portal"]
    return {
        "providers": {name: table | _CONNECTION for name, table in sandbox.connections.items()},
        "programmes": {
            "staff": {
                "providers": list(PROVIDERS),
                "currency": "GBP",
                "exchange_rates": {"USD": "0.8", "EUR": "0.85", "CAD": "0.6"},
                "approval": {"above": "25", "expires_after": 2 * DAY},
                "rewards": {"treat": reward("gps", "giftpro")},
            }
        },
        "clients": clients | {"managers": APPROVER},
    }


@dataclass
class Running:
    """One gateway, and the configuration that it runs."""

    gateway: Gateway
    tables: dict
    http: httpx.AsyncClient
    resources: contextlib.AsyncExitStack


@dataclass
class Snapshot:
    """Every key of a store at one moment, as a copy of its disk would have them."""

    store: StoreSettings
    taken_at: float
    # Each key's milliseconds to live, and its dumped value.
    keys: dict
    # The ids of the fulfilments that it has as never sent.
    unsent: list


class Site:
    """A deployment and its providers. Requests go to the newest gateway."""

    def __init__(self, clock, store_server):
        self.clock = clock
        self.gateways = []
        # Closed at the end of the run, after the gateways. For a step that starts a server.
        self.resources = contextlib.AsyncExitStack()
        self._server = store_server

    async def open(self):
        sandbox = await self.resources.enter_async_context(Sandbox())
        self.control = {name: Control(sandbox.control_url, name) for name in PROVIDERS}
        self._new_store()
        await self.start(_first_file(sandbox))

    async def close(self):
        async with self.resources:
            await self.stop()

    @property
    def tables(self):
        return self.gateways[-1].tables

    async def start(self, tables):
        """Starts a gateway beside any that are running."""
        async with contextlib.AsyncExitStack() as stack:
            gateway = await stack.enter_async_context(open_gateway(self._config(tables)))
            transport = httpx.ASGITransport(stack.enter_context(borrowed_app(gateway)))
            http = httpx.AsyncClient(transport=transport, base_url="http://gateway.test")
            self.gateways.append(Running(gateway, tables, http, stack.pop_all()))
        while (await http.get("/readyz")).status_code != 200:
            await self.clock.jump(0.25)

    async def stop(self, *, keep=0):
        """Stops all but the newest `keep` gateways."""
        while len(self.gateways) > keep:
            await self.gateways.pop(0).resources.aclose()

    async def reload(self, tables):
        await self.stop(keep=1)
        running, config = self.gateways[0], self._config(tables)
        await running.gateway.validate(config)
        await running.gateway.configure(config)
        running.tables = tables

    async def back_up(self):
        file = io.BytesIO()
        await back_up(self.gateways[-1].gateway, file, with_keys=True)
        return file.getvalue()

    async def restore(self, backup):
        """Into a new store. A backup seldom has an order at every provider, so all are trusted."""
        tables = self.tables
        await self.stop()
        self._new_store()
        await restore(self._config(tables), Archive(io.BytesIO(backup)), trust=PROVIDERS)
        await self.start(tables)

    async def take_snapshot(self):
        orders = self.gateways[-1].gateway.orders.repository
        parts = [part async for each in orders.walk("staff", EVERY) for part in each.record.parts]
        with redis.Redis(HOST, self._server.port, protocol=2) as server:
            keys = {key: (max(server.pttl(key), 0), server.dump(key)) for key in server.keys("*")}
        unsent = [part.id for part in parts if part.send_state.is_unsent]
        return Snapshot(self._store, self.clock.now(), keys, unsent)

    async def put_back(self, snapshot, *, says_so):
        """Unless the operator `says_so`, the gateway must notice by itself that it is old."""
        tables = self.tables
        await self.stop()
        with redis.Redis(HOST, self._server.port, protocol=2) as server:
            server.flushall()
            for key, (ttl, value) in snapshot.keys.items():
                if value:
                    server.restore(key, ttl, value)
        self._store = snapshot.store
        await self.clock.jump(_PUTTING_BACK_TAKES)
        if says_so:
            await mark_old(self._store, as_datetime(snapshot.taken_at))
        await self.start(tables)
        await self.wait(_SWEEP)
        await check_again(self._config(tables), trust=PROVIDERS)  # refused if it is not found old

    async def wait(self, seconds):
        """Lets time pass in growing jumps, with short ones at the end for what then falls due."""
        tail = [_SWEEP, 1, 0.3] if seconds > 2 * _SWEEP else []
        left, jump = seconds - sum(tail), 1
        while left > 0:
            await self.clock.jump(min(jump, left))
            left, jump = left - jump, jump * (3 if jump < 200 else 10)
        for jump in reversed(tail):
            await self.clock.jump(jump)

    async def caller(self, method, path, body=None, *, key=None, waits=True):
        """A caller that does not wait leaves its call in flight until a step lets time pass."""
        headers = {"Idempotency-Key": key} if key else {}
        headers |= {} if waits else {"Prefer": "respond-async"}
        return await self._ask(KEY, method, f"{STAFF}/{path}", body, headers)

    async def approver(self, path):
        return await self._ask(APPROVER_KEY, "POST", f"{STAFF}/{path}", {}, {})

    async def operator(self, method, path, body=None):
        return await self._ask(ADMIN_KEY, method, f"/v1/admin/{path}", body, {})

    async def listed(self, path):
        """Every page of one of the programme's lists."""
        found, cursor = [], ""
        while cursor is not None:
            reply = await self.caller("GET", f"{path}?limit=100{cursor and '&cursor=' + cursor}")
            page = reply.raise_for_status().json()
            found, cursor = found + page["data"], page["next_cursor"] if page["data"] else None
        return found

    async def cases(self):
        return (await self.operator("GET", "review?limit=100")).raise_for_status().json()["data"]

    async def _ask(self, key, method, path, body, headers):
        headers = headers | {"Authorization": f"Bearer {key}"}
        return await self.gateways[-1].http.request(method, path, json=body, headers=headers)

    def _new_store(self):
        self._server.call("FLUSHALL")
        self._store = self._server.settings(allow_unsafe=True)

    def _config(self, tables):
        return replace(read_config(tables), store=self._store)
