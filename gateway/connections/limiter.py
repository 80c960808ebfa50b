"""What a call to a provider must pass: the breaker, the cap on calls in flight, the rate limit."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextvars import ContextVar

from gateway.connections.breaker import Breaker
from gateway.lib.rate_limits import RateLimit
from gateway.lib.tasks import Tasks
from gateway.store import Store
from gateway.telemetry import metrics
from providers.errors import NotSent
from providers.http import CallOutcome
from providers.port import ConnectionSettings

# After a 429 that does not say how long.
DEFAULT_HOLD_OFF = 1.0
# How long background work waits behind orders before it takes a turn like them.
MAX_BACKGROUND_WAIT = 30.0

_background = ContextVar("background", default=False)
_writing = ContextVar("writing", default=False)
_probing = ContextVar("probing", default=False)


class OwnLimit(NotSent):
    """The gateway held the call back itself. That says nothing against the provider."""


def in_background() -> contextlib.AbstractContextManager[None]:
    """Calls made inside have a lower priority than orders, and fill at most half of the slots."""
    return _raised(_background)


@contextlib.contextmanager
def _raised(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


class Limiter:
    def __init__(self, name: str, settings: ConnectionSettings, store: Store, tasks: Tasks) -> None:
        self._name = name
        self._max_wait = settings.timeout
        self._tasks = tasks
        self._calls = asyncio.Semaphore(settings.max_in_flight)
        self._background_calls = asyncio.Semaphore(max(settings.max_in_flight // 2, 1))
        self._held_off_until = 0.0
        self._rate = None
        # Our own calls book turns no further ahead than this. Only a 429 makes a longer wait.
        self._longest_own_wait = settings.timeout + 2 / (settings.rate_limit or math.inf)
        if settings.rate_limit:
            self._rate = RateLimit(store, f"provider:{name}", per_second=settings.rate_limit)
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
        if _background.get():
            async with self._background_calls:
                await self._wait_for_spare_turn()
                async with self._calls:
                    self._admit()
                    yield
            return
        await self._take_call_slot()
        try:
            await self._take_turn()
            self._admit()
            yield
        finally:
            self._calls.release()

    def report(
        self, operation: str, outcome: CallOutcome, seconds: float, retry_after: float | None
    ) -> None:
        metrics.provider_calls(self._name, operation)[outcome].inc()
        metrics.PROVIDER_SECONDS.labels(self._name, operation).observe(seconds)
        if retry_after is None and outcome == "throttled":
            retry_after = DEFAULT_HOLD_OFF
        if retry_after:
            self._held_off_until = max(self._held_off_until, time.monotonic() + retry_after)
            if self._rate:
                self._tasks.start(self._rate.hold_off(retry_after))
        if _writing.get():
            # While orders get through, a list that keeps failing is no reason to stop them.
            if outcome == "ok" and not self.breaker.is_open:
                self.breaker.succeeded()
        elif outcome in ("not_sent", "unknown", "failed"):
            self.breaker.failed()
        else:
            self.breaker.succeeded()

    async def _take_call_slot(self) -> None:
        if not self._calls.locked():
            await self._calls.acquire()
            return
        try:
            async with asyncio.timeout(self._max_wait):
                await self._calls.acquire()
        except TimeoutError:
            raise _not_sent("busy", "all call slots are taken", 1, OwnLimit) from None

    async def _take_turn(self) -> None:
        wait = self._held_off_until - time.monotonic()
        if wait > self._max_wait:
            raise _not_sent("throttled", "the provider asked us to slow down", wait)
        if self._rate:
            wait = max(wait, await self._rate.take(max_wait=self._max_wait))
        if wait > self._max_wait:
            kind = OwnLimit if wait <= self._longest_own_wait else NotSent
            raise _not_sent("throttled", "the rate limit leaves no turn in time", wait, kind)
        if wait > 0:
            await asyncio.sleep(wait)

    async def _wait_for_spare_turn(self) -> None:
        """Takes a turn only when nobody has reserved one: orders reserve theirs ahead."""
        deadline = time.monotonic() + MAX_BACKGROUND_WAIT
        while time.monotonic() < deadline:
            wait = self._held_off_until - time.monotonic()
            if wait <= 0 and self._rate:
                wait = await self._rate.take()
            if wait <= 0:
                return
            await asyncio.sleep(min(wait, MAX_BACKGROUND_WAIT))
        await self._take_turn()

    def _refuse_if_open(self) -> None:
        if (wait := self.breaker.wait) and not _probing.get():
            raise _not_sent("breaker_open", "the provider keeps failing", wait)

    def _admit(self) -> None:
        # Both can have changed while this call waited for its turn.
        if (wait := self._held_off_until - time.monotonic()) > 0.01:
            raise _not_sent("throttled", "the provider asked us to slow down", wait)
        if not self.breaker.admit():
            self._refuse_if_open()


def _not_sent(code: str, message: str, seconds: float, kind: type[NotSent] = NotSent) -> NotSent:
    error = kind(code, message)
    error.retry_after = seconds
    return error
