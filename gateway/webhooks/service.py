"""Everything that the rest of the gateway asks of webhooks."""

import asyncio
import os
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from urllib.parse import urlsplit

import msgspec
import structlog
from msgspec.structs import asdict, replace

from gateway.audit import AuditTrail
from gateway.config import Config
from gateway.config.webhooks import DeliverySettings, new_secret, signing_key
from gateway.events import EventLog, position_of
from gateway.lib.drill import refuse_in_drill
from gateway.lib.errors import Conflict, NotFound, Unprocessable
from gateway.lib.ids import short
from gateway.lib.tasks import Tasks, repeat
from gateway.store import Store
from gateway.store.names import ConfigTable
from gateway.telemetry.links import current_traceparent
from gateway.webhooks.dispatcher import Dispatcher
from gateway.webhooks.endpoint_config import EndpointConfig, SigningKey, configured_endpoints
from gateway.webhooks.messages import Message
from gateway.webhooks.outbox import EndpointStatus, Outbox
from gateway.webhooks.pause import DeliveryPause
from gateway.webhooks.registry import IN_FORCE_SECONDS, EndpointRegistry
from gateway.webhooks.sender import WebhookSender
from gateway.webhooks.store_keys import WebhookKeys
from schemas.audit import AuditAction
from schemas.pages import Page, bad_cursor
from schemas.reading import Fault
from schemas.webhooks import (
    TEST_EVENT,
    Attempt,
    Endpoint,
    EndpointRequest,
    EndpointSource,
    EndpointState,
    EndpointUpdate,
    EndpointWithSecret,
    ReplayRequest,
)

# More than one, so that a rotation which is sent twice does not end the secret in use.
MAX_OLD_SECRETS = 4
# Seconds that attempts get at shutdown. Another process delivers again whatever is cut off.
_STOP_GRACE = 1
_SWEEP_SECONDS = 600

log = structlog.get_logger()


class WebhookService:
    """The entry point to webhooks: manages endpoints, runs deliveries and reports backlogs."""

    def __init__(self, store: Store, events: EventLog, audit: AuditTrail) -> None:
        self._store = store
        self._events = events
        self._audit = audit
        self._keys = WebhookKeys(store, events)
        self._registry = EndpointRegistry(store, self._keys)
        self.pause = DeliveryPause(store)
        self.sender = WebhookSender(store)
        self._dispatcher = Dispatcher(store, self._keys, self._registry, self.sender)
        self._settings = DeliverySettings()
        self._configured: dict[str, dict[str, EndpointConfig]] = {}
        self._superseded: set[str] = set()
        # Only a process that serves may displace another's definitions: `check` must not.
        self._serving = False
        self._loops = Tasks()

    async def register(self, config: Config) -> None:
        """Call before `configure`: from here on, the configured endpoints miss no event."""
        await asyncio.gather(
            *(
                self._registry.renew(endpoint, displace=self._serving)
                for programme, endpoints in configured_endpoints(config).items()
                for id, endpoint in endpoints.items()
                if endpoint != self._configured.get(programme, {}).get(id)
            )
        )

    def configure(self, config: Config) -> None:
        self._settings = config.webhook_delivery
        self._configured = configured_endpoints(config)
        self.sender.configure(self._settings)
        self._dispatcher.configure(self._configured, self._settings)

    def start(self, *, deliver: bool) -> None:
        self._loops.start(repeat(self._renew_definitions, every=IN_FORCE_SECONDS / 4))
        if deliver:
            self._loops.start(self._dispatcher.run())
            self._loops.start(repeat(self._sweep, every=_SWEEP_SECONDS))

    def notice_pause(self) -> None:
        """Has this process read the pause again before its next deliveries."""
        self._dispatcher.notice_pause()

    async def stop(self) -> None:
        await self._loops.drain()
        await self._dispatcher.stop(_STOP_GRACE)
        await self.sender.aclose()

    async def endpoints(self, programme: str) -> list[Endpoint]:
        """The programme's endpoints, in order of id."""
        configured = self._configured.get(programme, {}).values()
        endpoints = [*configured, *await self._registry.made_by_api(programme)]
        endpoints.sort(key=lambda endpoint: endpoint.id)
        statuses = await asyncio.gather(*(self._outbox(each).status() for each in endpoints))
        pairs = zip(endpoints, statuses, strict=True)
        paused = await self.pause.read() is not None
        return [_view(endpoint, status, paused=paused) for endpoint, status in pairs if status]

    async def endpoint(self, programme: str, id: str) -> Endpoint:
        return await self._read_view(await self._find(programme, id))

    async def create(self, programme: str, request: EndpointRequest) -> EndpointWithSecret:
        secret = new_secret()
        endpoint = EndpointConfig(
            programme=programme,
            id=_random_id("wh"),
            configured=False,
            keys=[SigningKey(signing_key(secret))],
            **asdict(request),
        )
        await self._check_allowed(endpoint)
        await self._registry.add(endpoint, limit=self._settings.max_endpoints)
        return EndpointWithSecret(**asdict(await self._read_view(endpoint)), secret=str(secret))

    async def update(self, programme: str, id: str, update: EndpointUpdate) -> Endpoint:
        changes = update.changes()
        endpoint = await self._editable(programme, id)
        if update.url:
            await self._check_allowed(replace(endpoint, url=update.url))
        changed = await self._registry.change(programme, id, lambda old: replace(old, **changes))
        return await self._read_view(changed)

    async def rotate_secret(self, programme: str, id: str, *, overlap: float) -> EndpointWithSecret:
        await self._editable(programme, id)
        secret, now = new_secret(), self._store.now()

        def rotated(endpoint: EndpointConfig) -> EndpointConfig:
            ending = (replace(each, until=min(each.until, now + overlap)) for each in endpoint.keys)
            old = [each for each in ending if each.until > now][:MAX_OLD_SECRETS]
            return replace(endpoint, keys=[SigningKey(signing_key(secret)), *old])

        changed = await self._registry.change(programme, id, rotated)
        return EndpointWithSecret(**asdict(await self._read_view(changed)), secret=str(secret))

    async def delete(self, programme: str, id: str) -> None:
        await self._editable(programme, id)
        await self._registry.remove(programme, id)

    async def enable(self, programme: str, id: str) -> Endpoint:
        """Enables the endpoint. Delivery resumes where it stopped."""
        endpoint = await self._find(programme, id)
        await self._outbox(endpoint).enable()
        self._events.announce(programme)
        return await self._read_view(endpoint)

    async def resume(self, *, client: str) -> None:
        refuse_in_drill(self._store)
        await self._audit.record(AuditAction.RESUME, client, detail="webhooks")
        await self.pause.lift()
        log.info("webhooks_resumed", client=client)

    async def send_test(self, programme: str, id: str) -> Attempt:
        """One attempt, made now. It is logged, but does not change the endpoint's state."""
        endpoint = await self._find(programme, id)
        await self.pause.refuse_if_set()
        about = self._store.names.to_current.fields({"programme": programme, "endpoint": id})
        data = msgspec.Raw(msgspec.json.encode(about))
        message = Message(_random_id("test"), TEST_EVENT, _moment(self._store.now()), data)
        attempt, _ = await self.sender.send(
            endpoint, message, number=1, traceparent=current_traceparent()
        )
        await self._outbox(endpoint).record(attempt)
        return attempt

    async def attempts(
        self, programme: str, id: str, *, limit: int = 50, cursor: str | None = None
    ) -> Page[Attempt]:
        """The endpoint's logged attempts, newest first."""
        if cursor and not re.fullmatch(r"[1-9][0-9]{0,14}-[0-9]{1,15}", cursor):
            raise bad_cursor()
        outbox = self._outbox(await self._find(programme, id))
        return await outbox.attempts(before=cursor, limit=limit)

    async def replay(self, programme: str, id: str, request: ReplayRequest) -> Endpoint:
        endpoint = await self._find(programme, id)
        if (await self._read_view(endpoint)).state is EndpointState.DISABLED:
            raise Conflict("endpoint_disabled", "The endpoint is disabled. Enable it first.")
        if request.since:
            await self._outbox(endpoint).replay_since(request.since)
        else:
            position = position_of(programme, str(request.event))
            event = await self._events.find(programme, position) if position else None
            if event is None:
                raise NotFound("event")
            if not endpoint.wants(event.type):
                detail = f"The endpoint does not take {event.type}. Add that to its events."
                raise Unprocessable("event_filtered_out", detail)
            await self._outbox(endpoint).replay(event.position)
        self._events.announce(programme)
        return await self._read_view(endpoint)

    async def oldest_undelivered_age(self, programme: str) -> float:
        """The age in seconds of the oldest event that an enabled endpoint still lacks, or 0."""
        return max(await self._backlog_ages(programme, disabled=False), default=0)

    async def disabled_backlog_ages(self, programme: str) -> list[float]:
        """For each disabled endpoint, the seconds that its oldest event has waited, or 0."""
        return await self._backlog_ages(programme, disabled=True)

    async def _backlog_ages(self, programme: str, *, disabled: bool) -> list[float]:
        ids = [
            *self._configured.get(programme, {}),
            *await self._registry.ids(programme, low="inf"),
        ]
        statuses, now = await self._statuses(programme, ids), self._store.now()
        return [
            max(now - each.oldest_millisecond / 1000, 0) if each.oldest_millisecond else 0
            for each in statuses
            if bool(each.disabled) == disabled
        ]

    async def oldest_needed(self, programme: str) -> str | None:
        """No endpoint needs an event below this position. None: they need none at all.

        Disabled endpoints count too, as do those that only another gateway's configuration has.
        """
        needed = []
        for status in await self._statuses(programme, await self._registry.ids(programme)):
            if status.oldest_millisecond:
                needed.append(status.oldest_millisecond)
            if status.replay_after:
                needed.append(int(status.replay_after.partition("-")[0]))
        return f"{min(needed)}-0" if needed else None

    async def reencrypt(self, programme: str) -> int:
        """Encrypts URLs and secrets under the current key. Returns how many endpoints changed."""
        return await self._registry.reencrypt(programme)

    async def _statuses(self, programme: str, ids: list[str]) -> Iterator[EndpointStatus]:
        outboxes = (Outbox(self._store, self._keys, programme, id) for id in ids)
        statuses = await asyncio.gather(*(outbox.status(count=1) for outbox in outboxes))
        return (each for each in statuses if each)

    async def _renew_definitions(self) -> None:
        endpoints = [each for group in self._configured.values() for each in group.values()]
        in_force = await asyncio.gather(
            *(self._registry.renew(each, displace=not self._serving) for each in endpoints)
        )
        self._serving = True
        superseded = {each.id for each, ours in zip(endpoints, in_force, strict=True) if not ours}
        for id in superseded - self._superseded:
            log.warning("webhook_left_to_other_configuration", endpoint=id)
        for each in endpoints:
            if each.id in self._superseded - superseded:
                self._events.announce(each.programme)
        self._superseded = superseded
        await self.sender.close_unused()

    async def _sweep(self) -> None:
        # After a long stop, this process's own endpoints look abandoned until they are renewed.
        await self._renew_definitions()
        since = self._store.now() - max(self._settings.retry_for, _SWEEP_SECONDS)
        for programme in self._configured:
            await self._registry.forget_unconfigured(programme, since=since)

    def _outbox(self, endpoint: EndpointConfig) -> Outbox:
        return Outbox(self._store, self._keys, endpoint.programme, endpoint.id)

    async def _find(self, programme: str, id: str) -> EndpointConfig:
        configured = self._configured.get(programme, {}).get(id)
        if endpoint := configured or await self._registry.find(programme, id):
            return endpoint
        raise NotFound("endpoint")

    async def _editable(self, programme: str, id: str) -> EndpointConfig:
        endpoint = await self._find(programme, id)
        if endpoint.configured:
            name = self._store.names.to_current.name(ConfigTable.WEBHOOKS, id)
            detail = f"This endpoint is in the configuration. Change [webhooks.{name}] there."
            raise Conflict("endpoint_read_only", detail)
        return endpoint

    async def _read_view(self, endpoint: EndpointConfig) -> Endpoint:
        if status := await self._outbox(endpoint).status():
            return _view(endpoint, status, paused=await self.pause.read() is not None)
        raise NotFound("endpoint")

    async def _check_allowed(self, endpoint: EndpointConfig) -> None:
        # One answer for every reason, so that a caller cannot map the network with it.
        if not await self.sender.may_reach(endpoint):
            fix = "must resolve to a host or network in the operator's webhook_delivery.allow"
            if self.sender.uses_proxy:
                fix = "must have a host that is itself in the operator's webhook_delivery.allow"
            fault = Fault("url", fix, "not_allowed")
            raise Unprocessable("url_not_allowed", str(fault), faults=[fault])


def _view(endpoint: EndpointConfig, status: EndpointStatus, *, paused: bool) -> Endpoint:
    if status.disabled:
        state = EndpointState.DISABLED
    elif status.paused_until:
        state = EndpointState.SLOWED
    else:
        state = EndpointState.FAILING if status.failing_since else EndpointState.ACTIVE
    url, oldest = urlsplit(endpoint.url), status.oldest_millisecond
    return Endpoint(
        id=endpoint.id,
        source=EndpointSource.CONFIGURATION if endpoint.configured else EndpointSource.API,
        # The operator's path or query may hold a token.
        url=f"{url.scheme}://{url.netloc}" if endpoint.configured else endpoint.url,
        description=endpoint.description,
        events=endpoint.events,
        state=state,
        paused=paused,
        disabled_reason=status.disabled,
        failing_since=_moment(status.failing_since) if status.failing_since else None,
        backlog=status.backlog,
        oldest_undelivered_at=_moment(oldest / 1000) if oldest else None,
        replaying=status.replay_after is not None,
        created_at=_moment(status.created_at),
    )


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _random_id(prefix: str) -> str:
    return f"{prefix}_{short(os.urandom(16), 20)}"
