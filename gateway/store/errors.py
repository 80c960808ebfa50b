"""What can go wrong with the store, named for the caller's next move.

StoreUnavailable     try again later; a write may or may not have been applied
└── StoreFull        the same, but someone has to make room first
StoreRefused         do not start: the message says what to change
CommandRejected      a fault in the command or script itself
"""

from hiredis import ReplyError


class StoreUnavailable(Exception):
    """Down, slow, loading, read-only, failing over or short of replicas.

    A write may still have been applied.
    """


class StoreFull(StoreUnavailable):
    """Out of memory, or unable to write to its disk."""


class StoreRefused(Exception):
    """The store or its data cannot be used with these settings."""


class CommandRejected(Exception):
    """The store answered with an error that waiting will not cure."""


_FULL = {"OOM", "MISCONF"}
_PASSING = {
    "ASK",
    "BUSY",
    "CLUSTERDOWN",
    "LOADING",
    "MASTERDOWN",
    "MOVED",
    "NOREPLICAS",
    "READONLY",
    "REDIRECT",
    "TRYAGAIN",
    "UNBLOCKED",
}


def error_code(reply: ReplyError) -> str:
    return str(reply).partition(" ")[0]


def translate(reply: ReplyError) -> Exception:
    code = error_code(reply)
    if code in _FULL:
        return StoreFull(f"The store is full: {reply}")
    if code in _PASSING:
        return StoreUnavailable(f"The store cannot serve this now: {reply}")
    return CommandRejected(str(reply))
