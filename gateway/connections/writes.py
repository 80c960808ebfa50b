"""What a write must pass besides the limiter: its own breaker, and a read before any trial."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from gateway.connections.limiter import Limiter, OwnLimit
from gateway.connections.write_breaker import WriteBreaker
from providers.errors import NotSent, OutcomeUnknown, OutOfFunds, Refused, TokenExpired
from providers.http import ProviderHttp, Write

T = TypeVar("T")

STALL_CHECK_INTERVAL = 0.1
_NO_FUNDS = "the account with the provider is out of funds"


class WriteKind(StrEnum):
    """Each kind has its own breaker: a cancel needs no funds, and says nothing of orders."""

    ORDER = "order"
    OTHER = "other"


class Block(StrEnum):
    """What stops every write of one kind. Each is the code of the refusal that it gives."""

    PAUSED = "paused"
    OUT_OF_FUNDS = "out_of_funds"
    BREAKER_OPEN = "breaker_open"


@dataclass(slots=True, eq=False)
class WriteSlot:
    """The right to send one write."""

    _kind: WriteKind
    _http: ProviderHttp
    _limiter: Limiter
    _breaker: WriteBreaker
    may_have_had_effect: bool = False

    async def send(self, write: Write[T], *, timeout: float | None = None) -> T:
        began_at = self._breaker.began(self)
        self.may_have_had_effect = True
        try:
            with self._limiter.writing():
                result = await self._http.send(write, timeout=timeout)
        except OutOfFunds as refusal:
            self.may_have_had_effect = False
            self._breaker.answered()
            if self._kind is not WriteKind.ORDER:
                raise
            # No order was made, so this one can wait for funds like those behind it.
            self._breaker.out_of_funds(began_at, refused=True)
            raise NotSent("out_of_funds", _NO_FUNDS, said=refusal.said) from refusal
        except Refused:
            self.may_have_had_effect = False
            self._breaker.answered()
            raise
        except NotSent as error:
            self.may_have_had_effect = False
            # Neither a 429 nor an expired token shows whether writes work.
            if not isinstance(error, TokenExpired) and error.code != "throttled":
                self._breaker.failed()
            raise
        except OutcomeUnknown:
            self._breaker.failed()
            raise
        finally:
            self._breaker.ended(self)
        self._breaker.answered()
        return result


class WriteLimiter:
    """Admits one kind of write to a connection, past its breakers and the connection's limiter."""

    def __init__(
        self,
        kind: WriteKind,
        breaker: WriteBreaker,
        limiter: Limiter,
        http: ProviderHttp,
        reads_work: Callable[[], Awaitable[bool]],
    ) -> None:
        self.breaker = breaker
        self._kind = kind
        self._limiter = limiter
        self._http = http
        self._reads_work = reads_work

    @property
    def is_blocked(self) -> bool:
        return self._limiter.breaker.is_open or self.breaker.wait > 0

    @property
    def block(self) -> Block | None:
        return Block(self.refusal().code) if self.is_blocked else None

    def refuse_if_blocked(self) -> None:
        if self.is_blocked:
            raise self.refusal()

    @contextlib.asynccontextmanager
    async def slot(self) -> AsyncIterator[WriteSlot]:
        """Waits for the right to send one write, or raises NotSent."""
        await self._wait_while_stalled()
        self.refuse_if_blocked()
        is_trial = self.breaker.needs_trial and await self.breaker.take_trial()
        slot = WriteSlot(self._kind, self._http, self._limiter, self.breaker)
        try:
            if is_trial and not await self._reads_work():
                raise self.refusal()
            self._refuse_unless_allowed(is_trial)
            async with self._limiter.slot():
                self._refuse_unless_allowed(is_trial)  # the wait may have been long
                yield slot
        finally:
            if is_trial:
                self.breaker.end_trial(sent=slot.may_have_had_effect)

    async def _wait_while_stalled(self) -> None:
        deadline = time.monotonic() + self._http.timeout
        while self.breaker.is_stalled and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(STALL_CHECK_INTERVAL)

    def _refuse_unless_allowed(self, is_trial: bool) -> None:
        if self._limiter.breaker.is_open or (self.breaker.needs_trial and not is_trial):
            raise self.refusal()
        if self.breaker.is_stalled:
            raise OwnLimit("busy", "earlier calls are still unanswered")

    def refusal(self) -> NotSent:
        if self.breaker.state.out_of_funds_since is not None:
            return NotSent("out_of_funds", _NO_FUNDS)
        refusal = NotSent("breaker_open", "the provider keeps failing")
        refusal.retry_after = max(self.breaker.wait, self._limiter.breaker.wait)
        return refusal
