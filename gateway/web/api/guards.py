"""Who may call a route. The key is checked first, then the scope, then the programme.

The names that guards leave in the connection's state become metric labels, so each is a name
from the configuration and never the caller's own text.
"""

from dataclasses import dataclass
from typing import Any

from litestar.connection import ASGIConnection
from litestar.handlers import BaseRouteHandler

from gateway.auth import ApiClient
from gateway.config import Scope
from gateway.lib.errors import NotFound
from gateway.web.dependencies import current_clients, current_config

HttpConnection = ASGIConnection[Any, ApiClient, Any, Any]

# These scopes open only GET routes, so a write added to a controller stays closed to readers.
_GET_ONLY = (Scope.ADMIN_READ, Scope.REPORTS_READ)


async def requires_api_key(connection: HttpConnection, _: BaseRouteHandler) -> None:
    """Makes the key's client `request.user`."""
    if is_options(connection):
        return
    client = current_clients(connection.app).authenticate(connection.headers.get("authorization"))
    connection.scope["user"] = client
    connection.scope["state"]["client"] = client.name


@dataclass(frozen=True)
class ScopeGuard:
    """A guard that requires a scope. It is a class so that the OpenAPI document can read which."""

    scope: Scope
    # A second scope that also opens the route. The handler may then decide which of the two it
    # needs.
    alternative: Scope | None = None

    def accepted(self, method: str) -> list[Scope]:
        """The scopes that open the route for this method. Any one is enough."""
        if self.alternative is None or (self.alternative in _GET_ONLY and method != "GET"):
            return [self.scope]
        return [self.scope, self.alternative]

    async def __call__(self, connection: HttpConnection, _: BaseRouteHandler) -> None:
        if not is_options(connection):
            connection.user.require(*self.accepted(str(connection.scope.get("method"))))


def requires_scope(scope: Scope, *, alternative: Scope | None = None) -> ScopeGuard:
    return ScopeGuard(scope, alternative)


# For a controller whose GET routes show no codes and no personal details.
requires_admin_or_reader = requires_scope(Scope.ADMIN, alternative=Scope.ADMIN_READ)


async def requires_programme(connection: HttpConnection, _: BaseRouteHandler) -> None:
    """Requires that the key may use the programme in the path.

    Another client's programme looks like one that does not exist.
    """
    if is_options(connection):
        return
    name = connection.path_params["programme"]
    if name not in connection.user.programmes:
        raise NotFound("programme")
    state = connection.scope["state"]
    state["programme"] = name
    state["programme_settings"] = current_config(connection.app).programme(name)


def is_options(connection: HttpConnection) -> bool:
    """Litestar answers OPTIONS itself, with the path's methods. That needs no key."""
    return connection.scope.get("method") == "OPTIONS"
