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

from gateway.config import Config
from gateway.config.webhooks import DeliverySettings, new_secret, signing_key
from gateway.events import EventLog, position_of
from gateway.lib.errors import Conflict, NotFound, Unprocessable
from gateway.lib.ids import short
from gateway.lib.tasks import Tasks, repeat
from gateway.store import Store
from gateway.telemetry.links import current_traceparent
from gateway.webhooks.dispatcher import POLL_SECONDS, Dispatcher
from gateway.webhooks.messages import Message
from gateway.webhooks.outbox import Outbox, Standing
from gateway.webhooks.registry import HOLD_SECONDS, Registry
from gateway.webhooks.sender import Sender
from gateway.webhooks.store_keys import Keys
from gateway.webhooks.targets import SigningKey, Target, configured_targets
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
MOST_OLD_SECRETS = 4
# What is cut off after this is delivered again by another process.
_STOP_GRACE = 1
_SWEEP_SECONDS = 600

log = structlog.get_logger()


class Webhooks:
    def __init__(self, store: Store, events: EventLog) -> None:
        self._store = store
        self._events = events
        self._keys = Keys(store, events)
        self._registry = Registry(store, self._keys)
        self.sender = Sender(store)
        self._dispatcher = Dispatcher(store, self._keys, self._registry, self.sender)
        self._settings = DeliverySettings()
        self._configured: dict[str, dict[str, Target]] = {}
        self._outranked: set[str] = set()
        # Only a process that serves may displace another's definitions: `check` must not.
        self._serving = False
        self._loops = Tasks()

    async def register(self, config: Config) -> None:
        """Call before `configure`: from here on, the configured endpoints miss no event."""
        await asyncio.gather(
            *(
                self._registry.hold(target, displace=self._serving)
                for programme, targets in configured_targets(config).items()
                for id, target in targets.items()
                if target != self._configured.get(programme, {}).get(id)
            )
        )

    def configure(self, config: Config) -> None:
        self._settings = config.webhook_delivery
        self._configured = configured_targets(config)
        self.sender.configure(self._settings)
        self._dispatcher.configure(self._configured, self._settings)

    def start(self, *, deliver: bool) -> None:
        self._loops.start(repeat(self._hold, every=HOLD_SECONDS / 4))
        if deliver:
            step = self._dispatcher.step
            self._loops.start(repeat(step, every=POLL_SECONDS, wake=self._events.added))
            self._loops.start(repeat(self._sweep, every=_SWEEP_SECONDS))

    async def stop(self) -> None:
        await self._loops.drain()
        await self._dispatcher.stop(_STOP_GRACE)
        await self.sender.aclose()

    async def endpoints(self, programme: str) -> list[Endpoint]:
        """In the order of their ids."""
        configured = self._configured.get(programme, {}).values()
        targets = [*configured, *await self._registry.made_by_api(programme)]
        targets.sort(key=lambda target: target.id)
        standings = await asyncio.gather(*(self._outbox(each).standing() for each in targets))
        pairs = zip(targets, standings, strict=True)
        return [_view(target, standing) for target, standing in pairs if standing]

    async def endpoint(self, programme: str, id: str) -> Endpoint:
        return await self._shown(await self._target(programme, id))

    async def create(self, programme: str, request: EndpointRequest) -> EndpointWithSecret:
        secret = new_secret()
        target = Target(
            programme=programme,
            id=_random_id("wh"),
            configured=False,
            keys=[SigningKey(signing_key(secret))],
            **asdict(request),
        )
        await self._check_allowed(target)
        await self._registry.add(target, most=self._settings.max_endpoints)
        return EndpointWithSecret(**asdict(await self._shown(target)), secret=str(secret))

    async def update(self, programme: str, id: str, update: EndpointUpdate) -> Endpoint:
        changes = update.changes()
        target = await self._editable(programme, id)
        if update.url:
            await self._check_allowed(replace(target, url=update.url))
        changed = await self._registry.change(programme, id, lambda old: replace(old, **changes))
        return await self._shown(changed)

    async def rotate_secret(self, programme: str, id: str, *, overlap: float) -> EndpointWithSecret:
        await self._editable(programme, id)
        secret, now = new_secret(), self._store.now()

        def rotated(target: Target) -> Target:
            ending = (replace(each, until=min(each.until, now + overlap)) for each in target.keys)
            old = [each for each in ending if each.until > now][:MOST_OLD_SECRETS]
            return replace(target, keys=[SigningKey(signing_key(secret)), *old])

        changed = await self._registry.change(programme, id, rotated)
        return EndpointWithSecret(**asdict(await self._shown(changed)), secret=str(secret))

    async def delete(self, programme: str, id: str) -> None:
        await self._editable(programme, id)
        await self._registry.remove(programme, id)

    async def enable(self, programme: str, id: str) -> Endpoint:
        """Delivery resumes where it stopped."""
        target = await self._target(programme, id)
        await self._outbox(target).enable()
        self._events.added.set()
        return await self._shown(target)

    async def send_test(self, programme: str, id: str) -> Attempt:
        """One attempt, made now. It is logged, but does not change the endpoint's state."""
        target = await self._target(programme, id)
        data = msgspec.Raw(msgspec.json.encode({"programme": programme, "endpoint": id}))
        message = Message(_random_id("test"), TEST_EVENT, _moment(self._store.now()), data)
        attempt, _ = await self.sender.send(
            target, message, number=1, traceparent=current_traceparent()
        )
        await self._outbox(target).record(attempt)
        return attempt

    async def attempts(
        self, programme: str, id: str, *, limit: int = 50, cursor: str | None = None
    ) -> Page[Attempt]:
        """Newest first."""
        if cursor and not re.fullmatch(r"[1-9][0-9]{0,14}-[0-9]{1,15}", cursor):
            raise bad_cursor()
        outbox = self._outbox(await self._target(programme, id))
        return await outbox.attempts(before=cursor, limit=limit)

    async def replay(self, programme: str, id: str, request: ReplayRequest) -> Endpoint:
        target = await self._target(programme, id)
        if (await self._shown(target)).state is EndpointState.DISABLED:
            raise Conflict("endpoint_disabled", "The endpoint is disabled. Enable it first.")
        if request.since:
            await self._outbox(target).replay_since(request.since)
        else:
            position = position_of(programme, str(request.event))
            event = await self._events.find(programme, position) if position else None
            if event is None:
                raise NotFound("event")
            if not target.wants(event.type):
                detail = f"The endpoint does not take {event.type}. Add that to its events."
                raise Unprocessable("event_filtered_out", detail)
            await self._outbox(target).replay(event.position)
        self._events.added.set()
        return await self._shown(target)

    async def oldest_undelivered_age(self, programme: str) -> float:
        """Seconds, over the endpoints that are enabled. 0 if they are up to date."""
        ids = [
            *self._configured.get(programme, {}),
            *await self._registry.ids(programme, low="inf"),
        ]
        standings = [each for each in await self._standings(programme, ids) if not each.disabled]
        times = [each.oldest_millisecond / 1000 for each in standings if each.oldest_millisecond]
        return max(self._store.now() - min(times), 0) if times else 0

    async def oldest_needed(self, programme: str) -> str | None:
        """No endpoint needs an event below this position. None: they need none at all.

        Disabled endpoints count too, as do those that only another replica's configuration has.
        """
        needed = []
        for standing in await self._standings(programme, await self._registry.ids(programme)):
            if standing.oldest_millisecond:
                needed.append(standing.oldest_millisecond)
            if standing.replay_after:
                needed.append(int(standing.replay_after.partition("-")[0]))
        return f"{min(needed)}-0" if needed else None

    async def reencrypt(self, programme: str) -> int:
        """Encrypts URLs and secrets under the current key. Returns how many endpoints changed."""
        return await self._registry.reencrypt(programme)

    async def _standings(self, programme: str, ids: list[str]) -> Iterator[Standing]:
        outboxes = (Outbox(self._store, self._keys, programme, id) for id in ids)
        standings = await asyncio.gather(*(outbox.standing(count=1) for outbox in outboxes))
        return (each for each in standings if each)

    async def _hold(self) -> None:
        targets = [each for group in self._configured.values() for each in group.values()]
        held = await asyncio.gather(
            *(self._registry.hold(each, displace=not self._serving) for each in targets)
        )
        self._serving = True
        outranked = {each.id for each, ours in zip(targets, held, strict=True) if not ours}
        for id in outranked - self._outranked:
            log.warning("webhook_left_to_other_configuration", endpoint=id)
        self._outranked = outranked
        await self.sender.close_unused()

    async def _sweep(self) -> None:
        # After a long stop, this process's own endpoints look abandoned until they are held.
        await self._hold()
        since = self._store.now() - max(self._settings.retry_for, _SWEEP_SECONDS)
        for programme in self._configured:
            await self._registry.forget_unconfigured(programme, since=since)

    def _outbox(self, target: Target) -> Outbox:
        return Outbox(self._store, self._keys, target.programme, target.id)

    async def _target(self, programme: str, id: str) -> Target:
        configured = self._configured.get(programme, {}).get(id)
        if target := configured or await self._registry.find(programme, id):
            return target
        raise NotFound("endpoint")

    async def _editable(self, programme: str, id: str) -> Target:
        target = await self._target(programme, id)
        if target.configured:
            detail = f"This endpoint is in the configuration. Change [webhooks.{id}] there."
            raise Conflict("endpoint_read_only", detail)
        return target

    async def _shown(self, target: Target) -> Endpoint:
        if standing := await self._outbox(target).standing():
            return _view(target, standing)
        raise NotFound("endpoint")

    async def _check_allowed(self, target: Target) -> None:
        # One answer for every reason, so that a caller cannot map the network with it.
        if not await self.sender.may_reach(target):
            fix = "must resolve to a host or network in the operator's webhook_delivery.allow"
            fault = Fault("url", fix, "not_allowed")
            raise Unprocessable("url_not_allowed", str(fault), faults=[fault])


def _view(target: Target, standing: Standing) -> Endpoint:
    if standing.disabled:
        state = EndpointState.DISABLED
    elif standing.paused_until:
        state = EndpointState.SLOWED
    else:
        state = EndpointState.FAILING if standing.failing_since else EndpointState.ACTIVE
    url, oldest = urlsplit(target.url), standing.oldest_millisecond
    return Endpoint(
        id=target.id,
        source=EndpointSource.CONFIGURATION if target.configured else EndpointSource.API,
        # The operator's path or query may hold a token.
        url=f"{url.scheme}://{url.netloc}" if target.configured else target.url,
        description=target.description,
        events=target.events,
        state=state,
        disabled_reason=standing.disabled,
        failing_since=_moment(standing.failing_since) if standing.failing_since else None,
        backlog=standing.backlog,
        oldest_undelivered_at=_moment(oldest / 1000) if oldest else None,
        replaying=standing.replay_after is not None,
        created_at=_moment(standing.created_at),
    )


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _random_id(prefix: str) -> str:
    return f"{prefix}_{short(os.urandom(16), 20)}"
