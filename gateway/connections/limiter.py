"""What a call to a provider must pass: the breaker, the cap on calls in flight, the rate limit."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextvars import ContextVar

from gateway.connections.breaker import Breaker
from gateway.connections.priority import Priority, current_priority
from gateway.connections.slots import Slots
from gateway.connections.turns import Turn, Turns
from gateway.lib.tasks import Tasks
from gateway.store import Store
from gateway.telemetry import metrics
from providers._urgency import is_urgent
from providers.errors import NotSent
from providers.http import CallOutcome
from providers.port import ConnectionSettings

# Seconds to wait after a 429 that has no Retry-After.
DEFAULT_RETRY_AFTER = 1.0
# A routine read waits out a Retry-After of up to its timeout plus this many seconds.
ROUTINE_PATIENCE = 30.0
# The seconds that booking a turn in the store may take. Enough calls book at once to keep up with
# the rate limit even then.
SLOW_BOOKING = 0.05

_NO_TURN = "the rate limit leaves no turn in time"
_TOLD_TO_WAIT = "the provider asked us to slow down"

_writing = ContextVar("writing", default=False)
_probing = ContextVar("probing", default=False)


class OwnLimit(NotSent):
    """The gateway's own limits stopped the call. That says nothing against the provider."""


@contextlib.contextmanager
def _raised(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


class Limiter:
    """Decides when each call to one provider may start, serving the higher priorities first."""

    def __init__(self, name: str, settings: ConnectionSettings, store: Store, tasks: Tasks) -> None:
        self._name = name
        self._max_wait = settings.timeout
        self._tasks = tasks
        slots, rate = settings.max_in_flight, settings.rate_limit
        self._calls = Slots(slots)
        self._routine_calls = Slots(max(slots // 2, 1))
        # A queued order takes one of these before it is prepared, so no wait makes it stale.
        # There are fewer than call slots, which leaves callers some while the provider is slow.
        self.queued_orders = Slots(slots - slots // 10)
        self._throttled_until = 0.0
        self._turns = None
        if rate:
            self._turns = Turns(store, name, per_second=rate, timeout=settings.timeout)
        # Only the first few calls of each priority ask the store for a turn. The rest wait here.
        self._booking = {each: Slots(math.ceil(rate * SLOW_BOOKING) or 1) for each in Priority}
        self.breaker = Breaker(failures=settings.breaker_failures, reset=settings.breaker_reset)

    def writing(self) -> contextlib.AbstractContextManager[None]:
        """A call made inside is a write, and its failure is for another breaker to count."""
        return _raised(_writing)

    def probing(self) -> contextlib.AbstractContextManager[None]:
        """Reads made inside pass an open breaker."""
        return _raised(_probing)

    @contextlib.asynccontextmanager
    async def slot(self) -> AsyncIterator[None]:
        self._refuse_if_open()
        priority, programme = current_priority.get()
        if _probing.get() or is_urgent.get():  # other calls, of any priority, wait for such a call
            priority = Priority.CALLER
        if priority is Priority.ROUTINE:
            await self._routine_calls.acquire(priority, programme)
        try:
            if priority is Priority.CALLER:
                wait = await self._book_for_caller(programme)
            else:
                wait = await self._book_behind_callers(priority, programme)
            try:
                if wait > 0:
                    await asyncio.sleep(wait)
                self._admit()
                yield
            finally:
                self._calls.release()
        finally:
            if priority is Priority.ROUTINE:
                self._routine_calls.release()

    def report(
        self, operation: str, outcome: CallOutcome, seconds: float, retry_after: float | None
    ) -> None:
        metrics.provider_calls(self._name, operation)[outcome].inc()
        metrics.PROVIDER_SECONDS.labels(self._name, operation).observe(seconds)
        if retry_after is None and outcome == "throttled":
            retry_after = DEFAULT_RETRY_AFTER
        if retry_after:
            self._throttled_until = max(self._throttled_until, time.monotonic() + retry_after)
            if self._turns:
                self._tasks.start(self._turns.back_off(retry_after))
        if _writing.get():
            # While orders get through, a list that keeps failing is no reason to stop them.
            if outcome == "ok" and not self.breaker.is_open:
                self.breaker.succeeded()
        elif outcome in ("not_sent", "unknown", "failed"):
            self.breaker.failed()
        else:
            self.breaker.succeeded()

    async def _book_for_caller(self, programme: str) -> float:
        """Takes a slot and books a turn, or gives up. Returns the seconds until that turn."""
        if not self._calls.are_taken:
            await self._calls.acquire(Priority.CALLER, programme)
        else:
            try:
                async with asyncio.timeout(self._max_wait):
                    await self._calls.acquire(Priority.CALLER, programme)
            except TimeoutError:
                raise _not_sent("busy", "all call slots are taken", 1, OwnLimit) from None
        try:
            wait = self._throttled_until - time.monotonic()
            if wait > self._max_wait:
                raise _not_sent("throttled", _TOLD_TO_WAIT, wait)
            if self._turns:
                wait = max(wait, await self._turns.book_for_caller())
                if wait > self._max_wait:
                    kind = OwnLimit if wait <= self._turns.longest_own_wait else NotSent
                    raise _not_sent("throttled", _NO_TURN, wait, kind)
        except BaseException:
            self._calls.release()
            raise
        return wait

    async def _book_behind_callers(self, priority: Priority, programme: str) -> float:
        """Takes a slot and books a turn for background work. Returns the seconds until that turn.

        It outwaits our own limits, however long they take: giving up would cost a write to the
        store.
        """
        patience = self._turns.longest_own_wait if self._turns else self._max_wait
        patience += ROUTINE_PATIENCE if priority is Priority.ROUTINE else 0
        # With no rate limit there is no turn to book, and the call slots order the waiters.
        booking = self._booking[priority].acquired(priority, programme) if self._turns else None
        async with booking or contextlib.nullcontext():
            while True:
                turn = await self._try_to_book(priority, programme)
                if turn.ask_again_in is None:
                    return turn.wait
                if turn.wait > patience:
                    raise _not_sent("throttled", _TOLD_TO_WAIT, turn.wait)
                await asyncio.sleep(turn.ask_again_in)
                self._refuse_if_open()

    async def _try_to_book(self, priority: Priority, programme: str) -> Turn:
        """Keeps the slot only with a turn, so that no caller waits for a slot that is idle."""
        await self._calls.acquire(priority, programme)
        try:
            if (throttled_for := self._throttled_until - time.monotonic()) > 0:
                turn = Turn(throttled_for, ask_again_in=throttled_for)
            else:
                turn = await self._turns.book(priority) if self._turns else Turn(0)
        except BaseException:
            self._calls.release()
            raise
        if turn.ask_again_in is not None:
            self._calls.release()
        return turn

    def _refuse_if_open(self) -> None:
        if (wait := self.breaker.wait) and not _probing.get():
            raise _not_sent("breaker_open", "the provider keeps failing", wait)

    def _admit(self) -> None:
        # A 429 may have come, or the breaker opened, while this call waited for its turn.
        if (wait := self._throttled_until - time.monotonic()) > 0.01:
            raise _not_sent("throttled", _TOLD_TO_WAIT, wait)
        if not self.breaker.admit():
            self._refuse_if_open()


def _not_sent(code: str, message: str, seconds: float, kind: type[NotSent] = NotSent) -> NotSent:
    error = kind(code, message)
    error.retry_after = seconds
    return error
