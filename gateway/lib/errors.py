"""Why the gateway will not do what it was asked. `web.problems` maps these to HTTP.

ApiError
├── BadRequest, TooLarge, TooSlow             the request could not be read
├── Unauthenticated, Forbidden
├── NotFound, Gone
├── Conflict                                  not in the present state
│   └── NotSupported                          not with this provider
├── Unprocessable                             understood, but not acceptable; nothing recorded
├── TooManyRequests
└── Unavailable                               try again
"""

from collections.abc import Sequence

from schemas.features import Feature
from schemas.reading import Fault


class ApiError(Exception):
    """A refusal. `code` is stable, for programs. `detail` says what to change, for people."""

    def __init__(
        self,
        code: str,
        detail: str,
        *,
        faults: Sequence[Fault] = (),
        retry_after: float | None = None,
    ) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.faults = list(faults)
        self.retry_after = retry_after


class BadRequest(ApiError):
    pass


class TooLarge(ApiError):
    pass


class TooSlow(ApiError):
    pass


class Unauthenticated(ApiError):
    pass


class Forbidden(ApiError):
    pass


class NotFound(ApiError):
    def __init__(self, what: str) -> None:
        super().__init__("not_found", f"There is no such {what}.")


class Gone(ApiError):
    pass


class Conflict(ApiError):
    pass


class NotSupported(Conflict):
    def __init__(self, provider: str, feature: Feature, *, setting: str | None = None) -> None:
        fix = f" until providers.{provider}.{setting} is set" if setting else ""
        super().__init__("not_supported", f"Provider {provider} does not support {feature}{fix}.")


class Unprocessable(ApiError):
    pass


class TooManyRequests(ApiError):
    pass


class Unavailable(ApiError):
    pass
