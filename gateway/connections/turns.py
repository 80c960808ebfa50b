"""Shares a connection's rate between priorities, over all gateways.

The store knows only when the next free turn is. What sets the priorities apart is how early each
may book it: a caller as far ahead as its timeout, the others only at the last moment, and the
lower the later. So a turn goes to the highest priority that wants it, in whichever process.

Each lower priority also has a small rate of its own, at which it may book like a caller. That is
why none is starved.
"""

import random
import time
from typing import NamedTuple

from gateway.connections.priority import ONE_IN, Priority
from gateway.lib.rate_limits import RateLimit
from gateway.store import Store

# How many seconds ahead each priority may book a turn. The gaps between them are wide enough for a
# busy process to wake in time.
_BOOKS_AHEAD = {Priority.PROMPT: 0.15, Priority.QUEUED: 0.10, Priority.ROUTINE: 0.05}
# The longest random delay in asking again. Without it, the process nearest to the store would win
# every turn.
_JITTER = 0.02


class Turn(NamedTuple):
    """Seconds until the next free turn and, if it was not booked, until the time to ask again."""

    wait: float
    ask_again_in: float | None = None


class Turns:
    """Books calls their turns under one connection's rate limit, which all gateways share."""

    def __init__(self, store: Store, connection: str, *, per_second: float, timeout: float) -> None:
        self._timeout = timeout
        self._spacing = 1 / per_second
        self._rate = RateLimit(store, f"provider:{connection}", per_second=per_second)
        self._shares = {
            priority: RateLimit(
                store, f"{priority.name.lower()}-share:{connection}", per_second=per_second / one_in
            )
            for priority, one_in in ONE_IN.items()
        }
        # When each priority's guaranteed share is next due. The store is not asked before then.
        self._share_due_at = dict.fromkeys(ONE_IN, 0.0)

    @property
    def longest_own_wait(self) -> float:
        """Our own calls book no further ahead than this. Only a 429 makes a longer wait."""
        return self._timeout + 2 * self._spacing

    async def book_for_caller(self) -> float:
        """Seconds until the turn, which is booked only if that is within the timeout."""
        return await self._rate.take(max_wait=self._timeout)

    async def book(self, priority: Priority) -> Turn:
        ahead = min(_BOOKS_AHEAD[priority], self._timeout)
        wait = await self._rate.take(max_wait=ahead)
        if wait <= ahead:
            return Turn(wait)
        if await self._take_share(priority):
            # A share books one turn further ahead than callers may, as they can take every turn
            # that is within their reach.
            furthest = self._timeout + self._spacing
            if (wait := await self._rate.take(max_wait=furthest)) <= furthest:
                return Turn(wait)
        until_share = max(self._share_due_at[priority] - time.monotonic(), 0)
        return Turn(wait, min(wait - ahead, until_share) + random.uniform(0, _JITTER))

    async def back_off(self, seconds: float) -> None:
        await self._rate.back_off(seconds)

    async def _take_share(self, priority: Priority) -> bool:
        if time.monotonic() < self._share_due_at[priority]:
            return False
        wait = await self._shares[priority].take()
        self._share_due_at[priority] = time.monotonic() + (wait or ONE_IN[priority] * self._spacing)
        return not wait
