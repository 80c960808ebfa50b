"""What can go wrong with the store, named for the caller's next move.

StoreUnavailable     try again later; a write may or may not have been applied
├── StoreFull        the same, but someone has to make room first
├── NotReplicated    the same: it answers, but too few replicas confirm a write
├── StoreUnsafe      the same: it answers, but with settings that could forget a write
├── StoreLost        it is empty, or another store: nothing is done until its data is back
└── AccessDenied     the same in a running gateway; at start, it becomes StoreRefused
StoreRefused         do not start: the message says what to change
CommandRejected      a fault in the command or script itself
"""

import ssl

from redis import InvalidResponse, RedisError, ResponseError


class StoreUnavailable(Exception):
    """Down, slow, loading, read-only, failing over or short of replicas.

    A write may still have been applied.
    """

    # For callers of the API, who are not told addresses or settings.
    summary = "The store is not answering."


class StoreFull(StoreUnavailable):
    """Out of memory, or unable to write to its disk."""


class NotReplicated(StoreUnavailable):
    summary = "Too few of the store's replicas are confirming writes."


class StoreUnsafe(StoreUnavailable):
    summary = "The store's settings could lose an order, so nothing is written to it."


class StoreLost(StoreUnavailable):
    """The store no longer has the id that it had when this process opened it.

    The argument is that id.
    """

    def __str__(self) -> str:
        return (
            f"The store has lost its data or been replaced: it is no longer {self.args[0]}. "
            "Nothing is written or sent until that data is back, or a backup has been restored."
        )


class AccessDenied(StoreUnavailable):
    """The credentials or the certificate were not accepted."""


class StoreRefused(Exception):
    """The store or its data cannot be used with these settings."""


class CommandRejected(Exception):
    """The store answered with an error that waiting will not cure."""


_FULL = {"OOM", "MISCONF"}
_DENIED = {"NOAUTH", "NOPERM", "WRONGPASS"}
_TEMPORARY = {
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


def error_code(error: RedisError) -> str:
    return error.status_code or str(error).partition(" ")[0]


def reply_error(error: ResponseError) -> Exception:
    code = error_code(error)
    reply = f"{code} {str(error).removeprefix(code).lstrip()}"  # redis-py strips codes it knows
    if code in _FULL:
        return StoreFull(f"The store is full: {reply}")
    if code in _TEMPORARY:
        return StoreUnavailable(f"The store cannot serve this now: {reply}")
    return CommandRejected(reply)


def connect_error(address: str, error: RedisError | OSError) -> StoreUnavailable:
    if isinstance(cause := error.__cause__, ssl.SSLCertVerificationError):
        return AccessDenied(
            f"The certificate of the store at {address} is not trusted "
            f"({cause.verify_message}). "
            "Check store.tls_ca_file, and the host name or store.tls_server_name."
        )
    if isinstance(error, RedisError) and error.status_code in _DENIED:
        return AccessDenied(
            f"The store at {address} denied access ({error.status_code}). "
            "Check the user name, the password and the user's ACL."
        )
    if isinstance(error, InvalidResponse):
        return StoreUnavailable(f"The reply from {address} makes no sense. Is it Redis or Valkey?")
    # An unknown command is echoed with its arguments, and one of them is the password.
    reason = str(error).partition(", with args")[0] or "no answer in time"
    if isinstance(error, RedisError) and error.status_code:
        return StoreUnavailable(f"The store at {address} is not ready: {reason}")
    return StoreUnavailable(f"Cannot reach the store at {address}: {reason}")
