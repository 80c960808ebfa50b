"""What can go wrong with a provider, named for the caller's next move.

ProviderError
├── NotSent         nothing happened there: trying again is safe
├── Refused         it said no, definitely: trying again will not help
│   └── OutOfFunds  our account there cannot pay, until someone adds funds
├── OutcomeUnknown  it may have happened: look it up, never send it again
└── ReadFailed      a read brought nothing usable: trying again is safe

Each keeps the exception that led to it as its `__cause__`. That one's text may quote a reply or a
URL, and so a voucher code: log `describe(cause)` instead.
"""

import sys
import traceback
from pathlib import Path

from schemas.field_types import UnsupportedType


class ProviderError(Exception):
    """A call to a provider failed. `code` is a short, stable word. `str()` is safe to log.

    `said` is the provider's own explanation. It may hold personal details, so it is shown to the
    order's owner and is never logged.
    """

    # The provider's own code for the error, if it gave one.
    vendor_code: str | None = None
    # The call that failed, if one did.
    operation: str | None = None
    # What an operator should look at, if the cause is known.
    fix: str | None = None

    def __init__(self, code: str, message: str = "", *, said: str | None = None) -> None:
        super().__init__(message or code.replace("_", " "))
        self.code = code
        self.said = said[:500] if said else None


class NotSent(ProviderError):
    """Nothing reached the provider: no connection, an open breaker, a 429, or bad credentials."""

    retry_after: float | None = None


class TokenExpired(NotSent):
    """The adapter has dropped a rejected token. Prepare the call again, once, without waiting."""

    def __init__(self) -> None:
        super().__init__("credentials_rejected")


class Refused(ProviderError):
    """The provider definitely said no.

    Raise it only for a status and a body on the adapter's list of definite refusals.
    """


class OutOfFunds(Refused):
    """No order was made, because our account with the provider cannot pay for it.

    For an order that was made and then cancelled, set `ProviderOrder.out_of_funds` instead.
    """


class OutcomeUnknown(ProviderError):
    pass


class ReadFailed(ProviderError):
    pass


class UnreadableValue(ValueError):
    """A value in a reply does not fit its field. `str()` names the field, and is safe to log."""

    def __init__(self, message: str, *, path: str = "") -> None:
        super().__init__(message)
        self.path = path

    def within(self, step: str) -> None:
        """Names the field from one level further out."""
        self.path = step + self.path

    def __str__(self) -> str:
        return f"{self.path}: {self.args[0]}" if self.path else str(self.args[0])


# The exceptions whose text never quotes data.
SAFE_TO_QUOTE = (ProviderError, UnreadableValue, UnsupportedType)


def describe(error: BaseException) -> str:
    """What went wrong and where, safe to log: for most exceptions, only the type and the line."""
    if isinstance(error, SAFE_TO_QUOTE):
        return str(error)
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not (place and _is_library(frame.f_globals.get("__name__", ""))):
            place = f" at {Path(frame.f_code.co_filename).name}:{line}"
    return f"{type(error).__name__}{place}"


def _is_library(module: str) -> bool:
    """Whether a module is shared or standard code. An author needs the adapter's own line."""
    package = module.partition(".")[0]
    shared = package in ("providers", "schemas") and module.count(".") == 1
    return shared or package in sys.stdlib_module_names
