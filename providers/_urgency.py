"""Marks a call as urgent for a connection's gate, because other calls are waiting on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

is_urgent = ContextVar("is_urgent", default=False)


@contextmanager
def urgently() -> Iterator[None]:
    token = is_urgent.set(True)
    try:
        yield
    finally:
        is_urgent.reset(token)
