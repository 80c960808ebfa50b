"""What can go wrong with a provider, named for the caller's next move.

ProviderError
├── NotSent         nothing happened there: trying again is safe
├── Refused         it said no, definitely: trying again will not help
├── OutcomeUnknown  it may have happened: look it up, never send it again
└── ReadFailed      a read brought nothing usable: trying again is safe
"""


class ProviderError(Exception):
    """`code` is a short, stable word. `str()` is safe to log.

    `said` is the provider's own explanation. It may hold personal details, so it is shown to the
    order's owner and is never logged.
    """

    def __init__(self, code: str, message: str = "", *, said: str | None = None) -> None:
        super().__init__(message or code.replace("_", " "))
        self.code = code
        self.said = said[:500] if said else None


class NotSent(ProviderError):
    """No connection, an open breaker, a 429, or credentials rejected."""

    retry_after: float | None = None


class TokenExpired(NotSent):
    """The adapter has dropped a rejected token. Prepare the call again, once, without waiting."""

    def __init__(self) -> None:
        super().__init__("credentials_rejected")


class Refused(ProviderError):
    """Only for a status and a body on the adapter's list of definite refusals."""


class OutcomeUnknown(ProviderError):
    pass


class ReadFailed(ProviderError):
    pass
