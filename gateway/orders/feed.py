"""Following a provider that lists its changed orders: one poll serves them all.

A pingback carries no data, so it only prompts a poll. Pingbacks are counted in the store before
they are answered, and a poll serves all those that came before it began.
"""

import asyncio
import secrets

import structlog

from gateway.config import Config
from gateway.connections import Connection, Connections
from gateway.ledger.records import as_datetime
from gateway.ledger.registry import Registry
from gateway.ledger.scheduler import LEASE, TICK
from gateway.ledger.send_state import Phase
from gateway.lib.tasks import Tasks, repeat
from gateway.orders.observations import digest_of
from gateway.orders.records import OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking import apply_observation
from gateway.orders.transitions import has_tried, report_bought_elsewhere
from gateway.store import Script, StoreUnavailable
from gateway.telemetry import metrics
from gateway.telemetry.links import about_order, link_request
from providers.errors import ProviderError
from providers.orders import ProviderOrder
from schemas.features import Feature

# The least time between polls, however many pingbacks come.
COALESCE = 1.0
AFTER_FAILURE = 5.0
_AT_ONCE = 50
_SIGNATURE_LENGTH = 32

_TAKE = Script("""#!lua flags=allow-oom
local state = redis.call('HMGET', KEYS[1], 'since', 'cued', 'served', 'polled', 'not_before')
local cued, served, polled = state[2] or 0, state[3] or 0, tonumber(state[4] or 0)
local now = tonumber(ARGV[1])
if now < tonumber(state[5] or 0) then return nil end
if tonumber(cued) <= tonumber(served) and now < polled + ARGV[2] then return nil end
redis.call('HSET', KEYS[1], 'owner', ARGV[3], 'not_before', ARGV[4])
return {state[1] or ARGV[1], cued}
""")
_UPDATE = Script("""#!lua flags=allow-oom
if redis.call('HGET', KEYS[1], 'owner') == ARGV[1] then
  redis.call('HSET', KEYS[1], unpack(ARGV, 2))
end
""")
_BEGIN = Script("""#!lua flags=allow-oom
redis.call('HSETNX', KEYS[1], 'since', ARGV[1])
""")

log = structlog.get_logger()


class Feeds:
    def __init__(
        self, repository: OrderRepository, connections: Connections, registry: Registry
    ) -> None:
        self._repository = repository
        self._store = repository.store
        self._connections = connections
        self._registry = registry
        self._urls: dict[str, str] = {}
        self._polling: set[str] = set()
        self._tasks = Tasks()
        self._wake = asyncio.Event()

    async def begin(self, config: Config) -> None:
        """Starts each feed from before its first order, however late a worker first polls it."""
        for name in config.providers:
            await self._store.run(_BEGIN, [self._key(name)], [self._store.now()])

    def configure(self, config: Config) -> None:
        self._urls = {}
        public_url = config.server.public_url
        for name, connection in self._connections.items():
            if public_url is None or not connection.supports(Feature.PINGBACKS):
                continue
            # Such a provider would refuse the whole order for the sake of its pingback URL.
            if _is_https(connection.settings.base_url) and not _is_https(public_url):
                fix = "make server.public_url https; until then, orders are followed by polling"
                log.warning("pingbacks_left_out", connection=name, fix=fix)
            else:
                self._urls[name] = f"{public_url}/pingbacks/"

    def pingback_url(self, connection: str, fulfilment_id: str) -> str | None:
        base = self._urls.get(connection)
        return base and base + self._token(connection, fulfilment_id)

    async def receive_pingback(self, token: str) -> None:
        """Never raises: the answer must not tell a real token from any other."""
        fulfilment_id, given = token[:-_SIGNATURE_LENGTH], token.encode(errors="replace")
        signed_for = (
            name
            for name in self._connections
            if secrets.compare_digest(
                given, self._token(name, fulfilment_id).encode(errors="replace")
            )
        )
        name = next(signed_for, None)
        outcome = "ignored" if name is None else "dropped"
        if name is not None:
            try:
                await self._store.write("HINCRBY", self._key(name), "cued", 1)
                outcome = "stored"
                self._wake.set()
                await self._link_trace(fulfilment_id)
            except StoreUnavailable:
                pass  # the regular poll makes up for it
        metrics.PINGBACKS.labels(name or "unknown", outcome).inc()

    async def run(self) -> None:
        try:
            await repeat(self._start_due_polls, every=TICK, wake=self._wake)
        finally:
            await self._tasks.drain()

    async def apply(self, connection: Connection, seen: ProviderOrder, taken_at: float) -> bool:
        """Applies a provider's order to its fulfilment. False if none of ours is known to be it."""
        programmes = self._registry.programmes
        versioned = await self._repository.locate(seen.reference or "", programmes)
        fulfilment = versioned.record.part(seen.reference or "") if versioned else None
        if versioned is None or fulfilment is None:
            prefix = self._repository.with_provider_order(connection.name, seen.id)
            if (found := await self._repository.find_fulfilment(programmes, prefix)) is None:
                return False
            versioned, fulfilment = found

        def edit(order: OrderRecord, now: float) -> None:
            part = order.get_part(fulfilment.id)
            if part.provider == connection.name:
                apply_observation(order, part, seen, connection, taken_at, now)
            # Two connections may share an account, and so see each other's orders. But one that
            # was left for another route, as not having sent it, should have nothing to show.
            elif (
                part.send_state.phase is Phase.SETTLED
                and part.provider_order_id != seen.id
                and has_tried(order, part, connection.name)
            ):
                report_bought_elsewhere(order, part, connection.current_name, now)

        # Polls overlap, so most of what one lists has been applied already.
        if fulfilment.observed != digest_of(seen) or fulfilment.is_mismatched:
            with about_order("poll", versioned.record.id, versioned.record.traceparent):
                await self._repository.change(versioned, edit)
        return fulfilment.provider == connection.name

    async def apply_all(
        self, connection: Connection, listed: list[ProviderOrder], taken_at: float
    ) -> None:
        for start in range(0, len(listed), _AT_ONCE):
            some = listed[start : start + _AT_ONCE]
            await asyncio.gather(*(self._apply_one(connection, seen, taken_at) for seen in some))

    async def _start_due_polls(self) -> None:
        for name, connection in list(self._connections.items()):
            if name in self._polling or not connection.supports(Feature.ORDER_FEED):
                continue
            owner, now = secrets.token_hex(8), self._store.now()
            arguments = (now, connection.settings.poll_interval, owner, now + LEASE)
            if taken := await self._store.run(_TAKE, [self._key(name)], arguments, durable=False):
                self._polling.add(name)
                self._tasks.start(self._poll(connection, owner, float(taken[0]), taken[1]))

    async def _poll(
        self, connection: Connection, owner: str, since: float, pingbacks: bytes
    ) -> None:
        settings, key = connection.settings, self._key(connection.name)

        async def update(*fields: str | float | bytes) -> None:
            await self._store.run(_UPDATE, [key], [owner, *fields], durable=False)

        lease = asyncio.create_task(
            repeat(lambda: update("not_before", self._store.now() + LEASE), every=LEASE / 3)
        )
        began, pause = self._store.now(), AFTER_FAILURE
        done: list[str | float | bytes] = []
        try:
            start = as_datetime(since - settings.poll_overlap)
            listed = await connection.adapter.changed_orders(start)
            await self.apply_all(connection, listed, began)
            # An empty list may be a fault, and to ask again from the same time costs nothing.
            covered = began if listed else since
            pause, done = COALESCE, ["since", covered, "polled", began, "served", pingbacks]
        except ProviderError as error:
            log.warning("poll_failed", connection=connection.name, reason=error.code)
        finally:
            lease.cancel()
            self._polling.discard(connection.name)
        await update("not_before", self._store.now() + min(pause, settings.poll_interval), *done)

    async def _apply_one(self, connection: Connection, seen: ProviderOrder, at: float) -> None:
        try:
            await self.apply(connection, seen, at)
        except StoreUnavailable:
            raise
        except Exception:
            # One order that cannot be applied must not hold up the feed for all the others.
            log.exception("order_not_applied", connection=connection.name, provider_order=seen.id)

    async def _link_trace(self, fulfilment_id: str) -> None:
        if versioned := await self._repository.locate(fulfilment_id, self._registry.programmes):
            link_request(versioned.record.id, versioned.record.traceparent, otherwise="pingback")

    def _token(self, connection: str, fulfilment_id: str) -> str:
        signature = self._store.encryptor.digest("pingback", connection, fulfilment_id).hex()
        return fulfilment_id + signature[:_SIGNATURE_LENGTH]

    def _key(self, connection: str) -> str:
        return self._store.key("feed", connection)


def _is_https(url: str) -> bool:
    return url.lower().startswith("https:")
