"""Whose call goes first when a connection has more to do than its limits allow."""

from contextvars import ContextVar
from enum import IntEnum


class Priority(IntEnum):
    # Somebody is waiting for the answer.
    CALLER = 0
    # The codes of a new order, and the first look-ups of a lost reply.
    PROMPT = 1
    # Queued and bulk orders, and later look-ups.
    QUEUED = 2
    # Polls, catalogue refreshes, imports and checks.
    ROUTINE = 3


# A waiting priority gets at least one turn or slot in this many, so that none is starved.
ONE_IN = {Priority.PROMPT: 5, Priority.QUEUED: 10, Priority.ROUTINE: 20}

current_priority = ContextVar("priority", default=(Priority.CALLER, ""))


class prioritised:
    """Sets the priority of provider calls made in the block, or in tasks started there.

    Within one priority, programmes take turns.
    """

    __slots__ = ("_token", "_value")

    def __init__(self, priority: Priority, programme: str = "") -> None:
        self._value = (priority, programme)

    def __enter__(self) -> None:
        self._token = current_priority.set(self._value)

    def __exit__(self, *_: object) -> None:
        current_priority.reset(self._token)


def in_background(programme: str = "") -> prioritised:
    """Calls made inside come last, and fill at most half of the slots."""
    return prioritised(Priority.ROUTINE, programme)
