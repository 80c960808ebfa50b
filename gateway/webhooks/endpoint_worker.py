"""This process's deliveries to one endpoint. Workers share nothing, so none delays another."""

import asyncio
import contextlib
import secrets
from collections import deque
from datetime import UTC, datetime

import msgspec
import structlog

from gateway.config.webhooks import DeliverySettings
from gateway.lib.tasks import Tasks
from gateway.store import Store, StoreUnavailable
from gateway.telemetry.metrics import WEBHOOK_LAG
from gateway.webhooks.endpoint_config import EndpointConfig
from gateway.webhooks.messages import message_of
from gateway.webhooks.outbox import DeliveryResult, Lease, Outbox
from gateway.webhooks.sender import WebhookSender
from providers.http import backoff
from schemas.webhooks import Outcome

# Events leased ahead of those in flight, so that one write to the store serves many.
PREFETCH = 128
# For a 429 that does not say how long to wait.
MAX_DEFAULT_PAUSE = 60
_STORE_RETRY = 0.25

log = structlog.get_logger()


class EndpointWorker:
    """Leases one endpoint's events from its outbox, delivers them and records the results."""

    def __init__(
        self,
        store: Store,
        outbox: Outbox,
        sender: WebhookSender,
        tasks: Tasks,
        endpoint: EndpointConfig,
        settings: DeliverySettings,
    ) -> None:
        self._store = store
        self._sender = sender
        self._tasks = tasks
        self._log = log.bind(programme=endpoint.programme, endpoint=endpoint.id)
        self.outbox = outbox
        self._waiting: deque[Lease] = deque()
        self._in_flight: set[Lease] = set()
        self._results: list[DeliveryResult] = []
        self._senders = 0
        self._wake = asyncio.Event()
        self.is_running = False
        self._closing = False
        self._more_in_store = False
        self._disabled: str | None = None
        self._renewed_at = 0.0
        self.configure(endpoint, settings)

    def configure(self, endpoint: EndpointConfig, settings: DeliverySettings) -> None:
        self._endpoint = endpoint
        self._settings = settings
        self.revision = endpoint.revision(self._store.encryptor)

    def wake(self) -> None:
        """Tells the worker that the store has events for it."""
        if not self.is_running and not self._closing:
            self.is_running = True
            self._tasks.start(self._run())
        elif len(self._waiting) <= PREFETCH // 2:
            self._wake.set()

    def close(self) -> None:
        """Lets what is in flight finish, and releases the other leases."""
        self._closing = True
        self._release_waiting()
        self._wake.set()

    async def _run(self) -> None:
        try:
            while True:
                self._wake.clear()
                try:
                    await self._exchange()
                except StoreUnavailable:
                    # The leases may lapse meanwhile, and pass to another process.
                    self._release_waiting()
                    await asyncio.sleep(_STORE_RETRY)
                    continue
                if not (self._waiting or self._in_flight or self._results or self._wake.is_set()):
                    return
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._settings.lease / 4):
                        await self._wake.wait()
        finally:
            self.is_running = False

    async def _exchange(self) -> None:
        now, settings, revision = self._store.now(), self._settings, self.revision
        results = self._results.copy()
        leased = [*self._in_flight, *self._waiting]
        renewing = not leased or now - self._renewed_at >= settings.lease / 5
        room = 0 if self._closing else max(PREFETCH + settings.concurrency - len(leased), 0)
        batch = await self.outbox.exchange(
            results,
            leased if renewing else (),
            room=room,
            idle=not leased,
            token=secrets.token_hex(6),
            revision=revision,
            settings=settings,
        )
        del self._results[: len(results)]
        if renewing:
            self._renewed_at = now
        if batch.disabled and not self._disabled:
            self._log.warning("webhook_endpoint_disabled", reason=batch.disabled)
        self._disabled = batch.disabled
        self._more_in_store = len(batch.leases) == room
        self._waiting.extend(batch.leases)
        if not batch.open or self._closing or any(map(_stops_delivery, self._results)):
            self._release_waiting()
        for _ in range(min(settings.concurrency - self._senders, len(self._waiting))):
            self._senders += 1
            self._tasks.start(self._send_waiting())

    def _release_waiting(self) -> None:
        now = self._store.now()
        while self._waiting:
            lease = self._waiting.popleft()
            self._results.append(DeliveryResult(lease.event.position, lease.token, again=now))
            self._wake.set()

    async def _send_waiting(self) -> None:
        try:
            while self._waiting:
                lease = self._waiting.popleft()
                self._in_flight.add(lease)
                try:
                    result = await self._deliver(lease)
                finally:
                    self._in_flight.remove(lease)
                self._results.append(result)
                if _stops_delivery(result):
                    self._release_waiting()
                running_low = self._more_in_store and len(self._waiting) <= PREFETCH // 2
                if running_low or result.again or not (self._waiting or self._in_flight):
                    self._wake.set()
        finally:
            self._senders -= 1

    async def _deliver(self, lease: Lease) -> DeliveryResult:
        event, endpoint, settings = lease.event, self._endpoint, self._settings
        result = DeliveryResult(event.position, lease.token)
        if not endpoint.wants(event.type):
            return result
        result.revision = self.revision
        message = message_of(event, self._store.names.to_current)
        attempt, result.pause = await self._sender.send(
            endpoint, message, number=lease.failures + 1, traceparent=event.traceparent
        )
        now = self._store.now()
        if attempt.outcome is Outcome.DELIVERED:
            lag = max(now - message.timestamp.timestamp(), 0)
            WEBHOOK_LAG.labels(event.programme).observe(lag)
        else:
            wait = backoff(
                attempt.number, first=settings.retry_first, longest=settings.retry_longest
            )
            if attempt.outcome is Outcome.THROTTLED and not result.pause:
                result.pause = min(wait, MAX_DEFAULT_PAUSE)
            if now - lease.since < settings.retry_for:
                result.again = now + max(wait, result.pause or 0)
                attempt.retry_at = datetime.fromtimestamp(result.again, UTC)
            else:
                self._log.warning("webhook_given_up", event_id=message.id, outcome=attempt.outcome)
        result.outcome = attempt.outcome
        result.attempt = msgspec.json.encode(attempt).decode()
        return result


def _stops_delivery(result: DeliveryResult) -> bool:
    return result.outcome is Outcome.GONE or bool(result.pause)
