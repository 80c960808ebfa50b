"""Every error as an RFC 9457 problem. This is the one place that maps errors to HTTP."""

import math
from http import HTTPStatus

import structlog
from litestar import Response
from litestar.exceptions import HTTPException

from gateway.ledger.rules import Refusal
from gateway.lib import errors
from gateway.lib.errors import ApiError
from gateway.store import StoreFull, StoreLost, StoreUnavailable
from providers.errors import NotSent, OutcomeUnknown, ProviderError, Refused
from schemas.pages import Problem
from schemas.reading import Invalid

MEDIA_TYPE = "application/problem+json"

_STATUS: dict[type[ApiError], int] = {
    errors.BadRequest: 400,
    errors.Unauthenticated: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.TooSlow: 408,
    errors.Conflict: 409,
    errors.NotSupported: 409,
    errors.Gone: 410,
    errors.TooLarge: 413,
    errors.Unprocessable: 422,
    Refusal: 422,
    errors.TooManyRequests: 429,
    errors.Unavailable: 503,
}

log = structlog.get_logger()


def problem_for(error: Exception) -> Problem:
    return problem_response(error).content


def problem_response(error: Exception) -> Response[Problem]:
    status, explained = _explained(error)
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if status in (429, 503):
        headers["Retry-After"] = str(max(math.ceil(explained.retry_after or 1), 1))
    if status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    problem = Problem(
        type="about:blank",
        title=HTTPStatus(status).phrase,
        status=status,
        code=explained.code,
        detail=explained.detail,
        errors=explained.faults,
    )
    return Response(problem, status_code=status, headers=headers, media_type=MEDIA_TYPE)


def _explained(error: Exception) -> tuple[int, ApiError]:
    again = "Try again, with the same Idempotency-Key if the request had one."
    match error:
        case ApiError():
            return _STATUS[type(error)], error
        case Invalid(faults=faults):
            more = f" (and {len(faults) - 1} more in `errors`)" if len(faults) > 1 else ""
            return 422, ApiError("invalid_request", f"{faults[0]}{more}", faults=faults)
        case StoreFull():
            return 503, ApiError("store_full", f"The store is full. {again}", retry_after=30)
        case StoreLost():
            return 503, ApiError("store_lost", f"{error} {again}", retry_after=30)
        case StoreUnavailable():
            return 503, ApiError("store_unavailable", f"{error.summary} {again}")
        case Refused(code=code, said=said):
            detail = f"The provider refused: {said or error}"
            return 404 if code == "not_found" else 409, ApiError(code, detail)
        case NotSent(retry_after=wait):
            detail = f"Nothing reached the provider: {error}. {again}"
            return 503, ApiError("provider_unavailable", detail, retry_after=wait)
        case OutcomeUnknown():
            detail = f"The provider may have done this: {error}. Read it back before trying again."
            return 502, ApiError("outcome_unknown", detail)
        case ProviderError():
            return 502, ApiError("provider_error", f"The provider could not be read: {error}.")
        case HTTPException(status_code=status) if status < 500:
            code = HTTPStatus(status).name.lower()
            return status, ApiError(code, f"{HTTPStatus(status).phrase}. /docs lists the routes.")
    log.error("request_failed", exc_info=error)
    return 500, ApiError("internal_error", f"Something went wrong in the gateway. {again}")
