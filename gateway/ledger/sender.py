"""The only code that sends a money-moving call: prepare, take a slot, claim, send, record."""

import asyncio
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import structlog

from gateway.connections import Block, Connection, Connections, OwnLimit, WriteKind
from gateway.ledger.batching import EditBatches
from gateway.ledger.records import P, Record
from gateway.ledger.repository import Repository, Writers
from gateway.ledger.send_state import Phase, SendState
from gateway.ledger.values import R, Versioned
from gateway.store import StoreUnavailable
from gateway.telemetry.links import about_order
from providers.errors import NotSent, OutcomeUnknown, ProviderError, Refused, TokenExpired
from providers.http import Write, backoff
from schemas.orders import Reason

T = TypeVar("T")

STORE_RETRY = 0.25
# The longest retry delay, in seconds, for obstacles that clear by themselves or by an operator's
# action, and that are checked without calling the provider.
_SOON = {"paused": 2.0, "breaker_open": 2.0, "out_of_funds": 2.0, "waiting": 0.25}

AWAITING_LISTING = Reason(
    "awaiting_listing", "the provider must first show that it was not sent before a restart"
)

log = structlog.get_logger()


def reason_for(error: ProviderError) -> Reason:
    return Reason(error.code, error.said or str(error))


def retry_delay(send_state: SendState, error: ProviderError) -> float:
    if isinstance(error, TokenExpired) and not send_state.failed_tries:
        return 0
    asked = error.retry_after if isinstance(error, NotSent) and error.code not in _SOON else None
    longest = _SOON.get(error.code, 60)
    return max(backoff(send_state.failed_tries + 1, first=0.5, longest=longest), asked or 0)


def _parts_waiting(record: Record[Any]) -> int:
    return sum(part.send_state.is_waiting for part in record.parts)


class PresumedSent(OutcomeUnknown):
    """From `prepare`: the provider may have had this call already, from a store since lost."""


class Outdated(NotSent):
    """From `prepare`: the record must take `edit(record, part, now)` before its call is built.

    The edit may raise Refused. If the record is then outdated again, the call counts as not sent.
    """

    def __init__(self, code: str, message: str, edit: Callable[[Any, Any, float], None]) -> None:
        super().__init__(code, message)
        self.edit = edit


class _NotClaimed(Exception):
    """Another sender has the claim, the part has moved on, or this sender is closing."""


class _StartAgain(Exception):
    """While the call waited for its turn, a reload changed its connection or a gap was found."""


@dataclass(slots=True, eq=False)
class _Attempt(Generic[R]):
    """One try at sending a part."""

    # As this sender last saw it.
    versioned: Versioned[R]
    part_id: str
    sequence: int
    # Referenced so that this attempt sees the commits made for the record's other parts.
    writers: Writers[R]
    # Set once a claim has been asked for.
    token: str | None = None

    def is_current_in(self, record: R) -> bool:
        """False once anyone else has moved the part on."""
        state: SendState = record.get_part(self.part_id).send_state
        return state.is_claimed_by(self.token) if self.token else state.is_at(self.sequence)


class GuardedSender(ABC, Generic[R, P, T]):
    """Sends a record's parts under the send guard, so that no call is made twice.

    Subclasses say what to send, and what each outcome means for the record. Their `on_*` methods
    are edits: they do no I/O, and may run again on a newer record.
    """

    kind: ClassVar[WriteKind] = WriteKind.OTHER

    def __init__(self, repository: Repository[R], connections: Connections) -> None:
        self.repository = repository
        self.connections = connections
        self._closing = False
        self._claims: set[_Attempt[R]] = set()
        self._outcomes = EditBatches(repository, _parts_waiting)

    @abstractmethod
    def order_id(self, record: R) -> str | None: ...

    @abstractmethod
    async def prepare(self, record: R, part: P, connection: Connection) -> Write[T]:
        """Builds the call, without sending it. May raise Refused, NotSent or PresumedSent."""

    def on_claimed(self, part: P, connection: Connection) -> None:
        """Edits the part in the claim's commit, so the edit outlasts this sender."""

    @abstractmethod
    def on_done(self, record: R, part: P, result: T, now: float) -> None:
        """The provider did it. Called however late the reply, in whatever send state."""

    @abstractmethod
    def on_refused(self, record: R, part: P, reason: Reason, now: float) -> None: ...

    @abstractmethod
    def on_not_sent(self, record: R, part: P, reason: Reason, delay: float, now: float) -> None: ...

    def on_throttled(self, record: R, part: P, reason: Reason, delay: float, now: float) -> None:
        """The call was not sent, because of one of the gateway's own limits."""
        self.on_not_sent(record, part, reason, delay, now)

    @abstractmethod
    def on_unknown(self, record: R, part: P, reason: Reason, now: float) -> None: ...

    @abstractmethod
    def on_expired(self, record: R, part: P, reason: Reason, now: float) -> None: ...

    def after_failure(self, connection: str) -> None:
        """Called once a refused, failed or lost try is committed. It may start I/O."""

    def other_routes(self, part: P) -> list[str]:
        """The connections that a part could fail over to."""
        return []

    def possible_routes(self, record: R, part: P) -> list[str]:
        """Every connection to which a store that has since been lost could have sent the part."""
        return [part.provider]

    def may_be_sent_late(self, record: R) -> bool:
        """Whether its deadline is put back by the time that it waits for a provider's listing."""
        return True

    async def commit_failure(
        self, versioned: Versioned[R], part_id: str, edit: Callable[[R, float], None]
    ) -> Versioned[R]:
        """Commits any outcome but success. Only these can move a part to another provider."""
        return await self.repository.change(versioned, edit)

    async def commit_amendment(
        self, versioned: Versioned[R], edit: Callable[[R, float], None]
    ) -> Versioned[R]:
        """Commits what `Outdated` asked for. May raise Refused, having written nothing."""
        return await self.repository.change(versioned, edit)

    async def send(self, versioned: Versioned[R], part_id: str) -> Versioned[R]:
        """Takes a part as far as it can go now. Any number of callers may do so at once."""
        while True:
            before = versioned.record.get_part(part_id).send_state
            versioned = await self._step(versioned, part_id)
            after = versioned.record.get_part(part_id).send_state
            due = after.phase is Phase.QUEUED and (after.due_at or 0) <= self.repository.store.now()
            if not due or after.sequence == before.sequence:
                return versioned

    async def send_due(self, programme: str, _: Connection, part_ids: list[str]) -> None:
        """From the queue, in the trace of the request that made the record."""
        for versioned, part in await self.repository.load_parts(programme, part_ids):
            record = versioned.record
            with about_order("send", self.order_id(record), record.traceparent, continues=True):
                await self.send_in_turn(versioned, part.id)

    async def send_in_turn(self, versioned: Versioned[R], part_id: str) -> Versioned[R]:
        """`send`, for a part that no caller is waiting for, or that is one of a run."""
        return await self.send(versioned, part_id)

    async def close(self, timeout: float) -> None:
        """Makes no more claims, and waits until those already made have their outcomes stored."""
        self._closing = True
        deadline = time.monotonic() + timeout
        while self._claims and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def _step(self, versioned: Versioned[R], part_id: str) -> Versioned[R]:
        if versioned.record.get_part(part_id).send_state.phase is Phase.QUEUED:
            versioned, must_wait = await self._wait_after_gap(versioned, part_id)
            if must_wait:
                return versioned
        part = versioned.record.get_part(part_id)
        state, now = part.send_state, self.repository.store.now()
        if state.has_lapsed(now) or state.has_expired(now):
            edit = partial(self._time_out, part_id)
            versioned = await self.commit_failure(versioned, part_id, edit)
            if state.has_lapsed(now):
                self.after_failure(part.provider)
            return versioned
        # A gateway that has yet to hear of the connection leaves the work to one that has.
        connection = self.connections.get(part.provider)
        if state.phase is not Phase.QUEUED or connection is None or self._closing:
            return versioned

        writers = self.repository.writers_of(versioned.record.key)
        attempt = _Attempt(versioned, part_id, state.sequence, writers)
        try:
            result = await self._try(attempt, connection)
        except _NotClaimed:
            return attempt.versioned
        except _StartAgain:
            return await self._step(attempt.versioned, part_id)
        except ProviderError as error:
            versioned = await self._record_failure(attempt, error)
            if not isinstance(error, OwnLimit):
                self.after_failure(connection.name)
            return versioned
        else:
            self._note_spared(part)
            return await self._record_success(attempt, result)
        finally:
            self._claims.discard(attempt)

    async def _is_stopped_by_gap(self, record: R, part_id: str) -> bool:
        routes = partial(self.possible_routes, record, record.get_part(part_id))
        return await self.connections.gaps.stops(record.created_at, routes)

    async def _wait_after_gap(
        self, versioned: Versioned[R], part_id: str
    ) -> tuple[Versioned[R], bool]:
        """Returns whether a queued part must go on waiting. Its deadline stands still meanwhile.

        A long wait is written only once: the part comes up again each time that its lease ends.
        """
        gaps, record, store = self.connections.gaps, versioned.record, self.repository.store
        state, began = record.get_part(part_id).send_state, store.now()
        if not (await self._is_stopped_by_gap(record, part_id) or state.time_left is not None):
            return versioned, False
        await gaps.await_first_answers()
        must_wait = await self._is_stopped_by_gap(record, part_id)
        if not self.may_be_sent_late(record):
            return versioned, must_wait and not state.has_expired(store.now())

        def edit(record: R, now: float) -> None:
            part = record.get_part(part_id)
            if part.send_state.phase is not Phase.QUEUED:
                return
            is_earlier = record.created_at <= gaps.state.ended
            part.send_state.suspend_deadline(gaps.state.ended if is_earlier else began)
            if not must_wait:
                part.send_state.resume_deadline(now)
                part.reason = None if part.reason == AWAITING_LISTING else part.reason
            elif part.reason != AWAITING_LISTING:
                part.reason = AWAITING_LISTING
                part.send_state.postpone(now + STORE_RETRY)

        return await self.repository.change(versioned, edit), must_wait

    async def _try(self, attempt: _Attempt[R], connection: Connection) -> T:
        """Returns the provider's result. Every other outcome is raised."""
        self._refuse_if_paused(connection)
        limiter = connection.writes[self.kind]
        limiter.refuse_if_blocked()
        try:
            write = await self._prepared(attempt, connection)
        except Outdated as outdated:
            await self._amend(attempt, outdated)
            write = await self._prepared(attempt, connection)
        async with limiter.slot() as slot:
            if await self._is_stopped_by_gap(attempt.versioned.record, attempt.part_id):
                raise _StartAgain
            if self.connections.get(connection.name) is not connection:
                raise _StartAgain
            self._refuse_if_paused(connection)
            time_left = await self._claim(attempt, connection)
            return await slot.send(write, timeout=time_left)

    async def _prepared(self, attempt: _Attempt[R], connection: Connection) -> Write[T]:
        record = attempt.versioned.record
        try:
            return await self.prepare(record, record.get_part(attempt.part_id), connection)
        except (Refused, NotSent, PresumedSent, StoreUnavailable):
            raise
        except ProviderError as error:
            raise NotSent(error.code, str(error)) from error
        except Exception as error:
            log.exception("prepare_failed", connection=connection.name, part_id=attempt.part_id)
            raise NotSent("internal_error", "the call could not be prepared") from error

    async def _amend(self, attempt: _Attempt[R], outdated: Outdated) -> None:
        """Commits the edit before any claim, so a process that dies here leaves a queued part."""
        amended = False

        def edit(record: R, now: float) -> None:
            nonlocal amended
            if amended := attempt.is_current_in(record):
                part = record.get_part(attempt.part_id)
                outdated.edit(record, part, now)
                part.send_state.amend()

        attempt.versioned = await self.commit_amendment(attempt.versioned, edit)
        if not amended:
            raise _NotClaimed
        attempt.sequence = attempt.versioned.record.get_part(attempt.part_id).send_state.sequence

    async def _claim(self, attempt: _Attempt[R], connection: Connection) -> float:
        """Takes the sole right to send, durably. Returns the seconds that the call then has."""
        if self._closing:
            raise _NotClaimed
        timeout = connection.settings.timeout
        deadline = time.monotonic() + timeout
        token = attempt.token = secrets.token_hex(8)
        self._claims.add(attempt)

        def claim(record: R, now: float) -> None:
            part = record.get_part(attempt.part_id)
            part.send_state.claim(token, sequence=attempt.sequence, now=now, timeout=timeout)
            if part.send_state.is_claimed_by(token):
                self.on_claimed(part, connection)

        try:
            attempt.versioned = await self.repository.change(attempt.versioned, claim)
        except StoreUnavailable as error:
            # The claim may have been stored. If so, it is handed back rather than left to lapse.
            raise OwnLimit("store_unavailable", "the claim was not confirmed") from error
        if not attempt.is_current_in(attempt.versioned.record):
            raise _NotClaimed
        time_left = deadline - time.monotonic()
        if time_left < timeout / 2:
            raise OwnLimit("store_slow", "the claim took too long to store")
        return time_left

    async def _record_success(self, attempt: _Attempt[R], result: T) -> Versioned[R]:
        def edit(record: R, now: float) -> None:
            self.on_done(record, record.get_part(attempt.part_id), result, now)

        if together := await self._outcomes.join(attempt.versioned, edit):
            return together
        return await self._commit_with_retry(attempt, partial(self.repository.change, edit=edit))

    async def _record_failure(self, attempt: _Attempt[R], error: ProviderError) -> Versioned[R]:
        reason = reason_for(error)

        def edit(record: R, now: float) -> None:
            part = record.get_part(attempt.part_id)
            if not attempt.is_current_in(record):
                return
            if isinstance(error, Refused):
                self.on_refused(record, part, reason, now)
            elif isinstance(error, OwnLimit):
                self.on_throttled(record, part, reason, retry_delay(part.send_state, error), now)
            elif isinstance(error, NotSent):
                waits_for = self._waits_for(part, reason)
                provider = part.provider
                self.on_not_sent(record, part, reason, retry_delay(part.send_state, error), now)
                if part.provider == provider:
                    part.send_state.park(waits_for)
            else:
                self.on_unknown(record, part, reason, now)

        # A claim that was never confirmed may be stored, unknown to the record that we have.
        if attempt.is_current_in(attempt.versioned.record) and (
            together := await self._outcomes.join(attempt.versioned, edit)
        ):
            return together
        commit = partial(self.commit_failure, part_id=attempt.part_id, edit=edit)
        if attempt.token is None:  # nothing was sent, so the queue can take it from here
            return await commit(attempt.versioned)
        return await self._commit_with_retry(attempt, commit)

    async def _commit_with_retry(
        self, attempt: _Attempt[R], commit: Callable[[Versioned[R]], Awaitable[Versioned[R]]]
    ) -> Versioned[R]:
        """Outlasts an outage of the store: a claimed attempt's outcome is known nowhere else."""
        versioned, record = attempt.versioned, attempt.versioned.record
        while True:
            try:
                if not attempt.is_current_in(record):  # the claim was never confirmed
                    versioned = (
                        await self.repository.load(record.programme, record.key) or versioned
                    )
                return await commit(versioned)
            except StoreUnavailable:
                await asyncio.sleep(STORE_RETRY)

    def _note_spared(self, sent: P) -> None:
        """Tells the breakers of a part's other routes that it was not their trial."""
        for name in set(self.other_routes(sent)):
            if name != sent.provider and (other := self.connections.get(name)):
                other.writes[self.kind].breaker.spared()

    def _waits_for(self, part: P, reason: Reason) -> dict[str, Block]:
        """The blocks to park a part on, once the same block has stopped it twice running.

        By the second time every gateway has heard of the block, so none takes the part straight up.
        """
        if part.reason is None or part.reason.code != reason.code:
            return {}
        blocks = {
            name: block
            for name in (part.provider, *self.other_routes(part))
            if (block := self.connections.block_on(name, self.kind))
        }
        return blocks if blocks.get(part.provider) == reason.code else {}

    def _time_out(self, part_id: str, record: R, now: float) -> None:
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
