"""The only code that sends a money-moving call: prepare, take a slot, claim, send, record."""

import asyncio
import contextlib
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import structlog

from gateway.connections import Connection, Connections
from gateway.ledger.records import P
from gateway.ledger.repository import R, Repository, Versioned
from gateway.ledger.send_state import Phase, SendState
from gateway.store import StoreUnavailable
from gateway.telemetry.links import about_order
from providers.errors import NotSent, OutcomeUnknown, ProviderError, Refused, TokenExpired
from providers.http import Write, backoff
from schemas.orders import Reason

T = TypeVar("T")

STORE_RETRY = 0.25
# For what clears by itself, or by an operator, and costs the provider nothing to ask about again.
_SOON = {"paused": 2.0, "waiting": 0.25}

log = structlog.get_logger()


def reason_for(error: ProviderError) -> Reason:
    return Reason(error.code, error.said or str(error))


def retry_delay(send_state: SendState, error: ProviderError) -> float:
    if isinstance(error, TokenExpired) and not send_state.misses:
        return 0
    asked = error.retry_after if isinstance(error, NotSent) else None
    longest = _SOON.get(error.code, 60)
    return max(backoff(send_state.misses + 1, first=0.5, longest=longest), asked or 0)


class GuardedSender(ABC, Generic[R, P, T]):
    """Subclasses say what to send, and what each outcome means for the record.

    The `on_*` methods are edits: they do no I/O, and may run again on a newer record.
    """

    def __init__(self, repository: Repository[R], connections: Connections) -> None:
        self.repository = repository
        self.connections = connections
        self._closing = False
        self._claims = 0

    @abstractmethod
    def order_id(self, record: R) -> str | None: ...

    @abstractmethod
    async def prepare(self, record: R, part: P, connection: Connection) -> Write[T]: ...

    @abstractmethod
    def on_done(self, record: R, part: P, result: T, now: float) -> None:
        """The provider did it. Called however late the reply, whatever the guard says by then."""

    @abstractmethod
    def on_refused(self, record: R, part: P, reason: Reason, now: float) -> None: ...

    @abstractmethod
    def on_not_sent(self, record: R, part: P, reason: Reason, delay: float, now: float) -> None: ...

    @abstractmethod
    def on_unknown(self, record: R, part: P, reason: Reason, now: float) -> None: ...

    @abstractmethod
    def on_expired(self, record: R, part: P, reason: Reason, now: float) -> None: ...

    async def commit(
        self, versioned: Versioned[R], part_id: str, edit: Callable[[R, float], None]
    ) -> Versioned[R]:
        return await self.repository.change(versioned, edit)

    async def send(self, versioned: Versioned[R], part_id: str) -> Versioned[R]:
        """Takes a part as far as it can go now. Any number of callers may do so at once."""
        while True:
            before = versioned.record.get_part(part_id).send_state
            versioned = await self._step(versioned, part_id)
            after = versioned.record.get_part(part_id).send_state
            due = after.phase is Phase.QUEUED and (after.due_at or 0) <= self.repository.store.now()
            if not due or after.turn == before.turn:
                return versioned

    async def send_due(self, programme: str, _: Connection, part_ids: list[str]) -> None:
        """From the queue, in the trace of the request that made the record."""
        for versioned, part in await self.repository.load_parts(programme, part_ids):
            record = versioned.record
            with about_order("send", self.order_id(record), record.traceparent, continues=True):
                await self.send(versioned, part.id)

    async def close(self, timeout: float) -> None:
        """Makes no more claims, and waits until those already made have their outcomes stored."""
        self._closing = True
        deadline = time.monotonic() + timeout
        while self._claims and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def _step(self, versioned: Versioned[R], part_id: str) -> Versioned[R]:
        part = versioned.record.get_part(part_id)
        now, turn = self.repository.store.now(), part.send_state.turn
        if part.send_state.has_lapsed(now) or part.send_state.has_expired(now):
            return await self.commit(
                versioned, part_id, lambda record, now: self._time_out(record, part_id, now)
            )
        # A replica that has yet to hear of the connection leaves the work to one that has.
        connection = self.connections.get(part.provider)
        if part.send_state.phase is not Phase.QUEUED or connection is None or self._closing:
            return versioned

        token = secrets.token_hex(8)
        with contextlib.ExitStack() as claim:
            try:
                write = await self._prepared(versioned.record, part, connection)
                async with connection.limiter.slot():
                    self._refuse_if_paused(connection)
                    if self._closing:
                        return versioned
                    claim.enter_context(self._counted())
                    versioned, outcome = await self._claim_and_send(
                        versioned, part_id, token, connection, write
                    )
            except ProviderError as error:
                # No claim was made, so nothing was sent.
                edit = self._edit(part_id, error, lambda send_state: send_state.is_at(turn))
                return await self.commit(versioned, part_id, edit)
            if isinstance(outcome, _Unclaimed):
                return versioned
            edit = self._edit(part_id, outcome, lambda send_state: send_state.is_held_by(token))
            claim_seen = versioned.record.get_part(part_id).send_state.is_held_by(token)
            return await self._commit_with_retry(versioned, part_id, edit, reload=not claim_seen)

    async def _prepared(self, record: R, part: P, connection: Connection) -> Write[T]:
        self._refuse_if_paused(connection)
        try:
            return await self.prepare(record, part, connection)
        except (Refused, NotSent, StoreUnavailable):
            raise
        except ProviderError as error:
            raise NotSent(error.code, str(error)) from None
        except Exception:
            log.exception("prepare_failed", connection=connection.name, part_id=part.id)
            raise NotSent("internal_error", "the call could not be prepared") from None

    async def _claim_and_send(
        self,
        versioned: Versioned[R],
        part_id: str,
        token: str,
        connection: Connection,
        write: Write[T],
    ) -> tuple[Versioned[R], "T | ProviderError | _Unclaimed"]:
        turn, timeout = (
            versioned.record.get_part(part_id).send_state.turn,
            connection.settings.timeout,
        )
        deadline = time.monotonic() + timeout

        def claim(record: R, now: float) -> None:
            record.get_part(part_id).send_state.claim(token, turn=turn, now=now, timeout=timeout)

        try:
            versioned = await self.repository.change(versioned, claim)
        except StoreUnavailable:
            # The claim may have been stored. If so, hand it back rather than let it lapse.
            return versioned, NotSent("store_unavailable", "the claim was not confirmed")
        if not versioned.record.get_part(part_id).send_state.is_held_by(token):
            return versioned, _Unclaimed()
        remaining = deadline - time.monotonic()
        if remaining < timeout / 2:
            return versioned, NotSent("store_slow", "the claim took too long to store")
        try:
            return versioned, await connection.http.send(write, timeout=remaining)
        except ProviderError as error:
            return versioned, error

    def _edit(
        self, part_id: str, outcome: T | ProviderError, is_ours: Callable[[SendState], bool]
    ) -> Callable[[R, float], None]:
        def apply(record: R, now: float) -> None:
            part = record.get_part(part_id)
            if not isinstance(outcome, ProviderError):
                self.on_done(record, part, outcome, now)
            elif not is_ours(part.send_state):
                return
            elif isinstance(outcome, Refused):
                self.on_refused(record, part, reason_for(outcome), now)
            elif isinstance(outcome, NotSent):
                delay = retry_delay(part.send_state, outcome)
                self.on_not_sent(record, part, reason_for(outcome), delay, now)
            else:
                self.on_unknown(record, part, reason_for(outcome), now)

        return apply

    async def _commit_with_retry(
        self,
        versioned: Versioned[R],
        part_id: str,
        edit: Callable[[R, float], None],
        *,
        reload: bool,
    ) -> Versioned[R]:
        """Outlasts an outage of the store: this outcome is known nowhere else."""
        while True:
            try:
                if reload:
                    versioned = (
                        await self.repository.load(versioned.record.programme, versioned.record.key)
                        or versioned
                    )
                return await self.commit(versioned, part_id, edit)
            except StoreUnavailable:
                await asyncio.sleep(STORE_RETRY)

    def _time_out(self, record: R, part_id: str, now: float) -> None:
        part = record.get_part(part_id)
        if part.send_state.has_lapsed(now):
            lost = OutcomeUnknown("claim_lapsed", "the sender never reported an outcome")
            self.on_unknown(record, part, reason_for(lost), now)
        elif part.send_state.has_expired(now):
            last = f"; the last try ended in {part.reason.code}" if part.reason else ""
            reason = Reason("queue_deadline", f"could not be sent in time{last}")
            self.on_expired(record, part, reason, now)

    def _refuse_if_paused(self, connection: Connection) -> None:
        if self.connections.pause_of(connection.name):
            raise NotSent("paused", "an operator has paused this provider")

    @contextlib.contextmanager
    def _counted(self) -> Iterator[None]:
        self._claims += 1
        try:
            yield
        finally:
            self._claims -= 1


class _Unclaimed:
    """Another sender holds the claim, or the part has moved on."""
