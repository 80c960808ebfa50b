"""What a route promises that its signature cannot say. The OpenAPI document is built from both.

A route declares it as `@post(..., contract=Contract(...))`. Litestar keeps that in its `opt`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from litestar.handlers import BaseRouteHandler


@dataclass(frozen=True, kw_only=True)
class Contract:
    # What each success status means. Without it, the handler's `status_code` means "Done."
    statuses: Mapping[int, str] = field(default_factory=dict)
    # The meaning of error statuses, beyond those that any route can give.
    errors: Mapping[int, str] = field(default_factory=dict)
    # Optional request headers, and what each does.
    headers: Mapping[str, str] = field(default_factory=dict)
    # An example of the request's body.
    example: object = None
    media_types: tuple[str, ...] = ("application/json",)
    # Requires an Idempotency-Key header, which becomes `request.idempotency_key`.
    idempotent: bool = False
    # Takes an Idempotency-Key without requiring it. It becomes `request.optional_key`.
    optionally_idempotent: bool = False
    # The rules for its body have changed since a release. With a key, a body that only the earlier
    # rules accept reaches the handler, which must pass `request.earlier` on with it.
    rereads: bool = False
    # The type of a query string that the handler reads itself, in place of taking `params`.
    raw_query: type | None = None


_DEFAULT = Contract()


def contract_of(handler: BaseRouteHandler) -> Contract:
    contract: Contract = handler.opt.get("contract", _DEFAULT)
    return contract
