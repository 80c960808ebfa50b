"""Who may open a page, and which forms are accepted."""

from typing import Any, cast

from litestar.connection import ASGIConnection
from litestar.handlers import BaseRouteHandler

from gateway.lib.errors import Forbidden
from gateway.web.console.forms import ConsoleRequest, read_form
from gateway.web.console.sessions import session_of

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


class SignInRequired(Exception):
    """The browser has no session, or its session has ended."""


async def requires_sign_in(
    connection: ASGIConnection[Any, Any, Any, Any], _: BaseRouteHandler
) -> None:
    if connection.scope.get("method") == "OPTIONS":
        return  # Litestar answers it, with the list of methods
    client = await session_of(connection).authenticate()
    if client is None:
        raise SignInRequired
    connection.state.client = client.name  # for the request's log line, span and metrics
    await client.count_request()


async def requires_csrf_token(
    connection: ASGIConnection[Any, Any, Any, Any], _: BaseRouteHandler
) -> None:
    """Requires the session's token in every form.

    Litestar's CSRF middleware ties its token to a cookie of its own, not to the session.
    """
    if connection.scope.get("method") in _SAFE_METHODS:
        return
    request = cast(ConsoleRequest, connection)
    token = (await read_form(request)).get("csrf", "")
    # The header also stops a neighbouring host that has planted a cookie of its own.
    same_origin = connection.headers.get("sec-fetch-site", "same-origin") == "same-origin"
    if not (same_origin and session_of(connection).issued(token)):
        detail = "That form has expired or came from another site. Reload it and try again."
        raise Forbidden("form_not_ours", detail)


async def requires_admin_to_act(
    connection: ASGIConnection[Any, Any, Any, Any], handler: BaseRouteHandler
) -> None:
    """Every form is an action, unless its route says `open_to_readers=True`."""
    is_read = connection.scope.get("method") in _SAFE_METHODS or handler.opt.get("open_to_readers")
    if not (is_read or session_of(connection).can_act):
        raise Forbidden("scope_missing", "This key may only read. An action needs the scope admin.")
