"""Where names are translated for HTTP: handlers see stored names, and callers today's."""

import re
from typing import Any

from litestar import Response
from litestar.connection import ASGIConnection
from litestar.handlers import BaseRouteHandler
from litestar.response import Template

from gateway.store.names import ConfigTable, Translation
from gateway.web.dependencies import current_store

_PROGRAMME_IN_PATH = re.compile(r"(?<=^/v1/programmes/)[^/]+")


async def translates_path(
    connection: ASGIConnection[Any, Any, Any, Any], _: BaseRouteHandler
) -> None:
    """Puts the path's parameters into stored names. It is a guard, so it runs before the others."""
    if names := current_store(connection.app).names.to_stored:
        # A new dictionary: Litestar keeps the one that it parsed for the next request.
        parameters = connection.scope["path_params"] = names.fields(connection.path_params)
        if "/webhooks/{id}" in connection.scope["path_template"]:
            parameters["id"] = names.name(ConfigTable.WEBHOOKS, parameters["id"])


def in_current_names(response: Response[Any], names: Translation) -> Response[Any]:
    """Puts a response into today's names. A handler must translate encoded or streamed bodies."""
    # Litestar also passes what a handler returns in place of a response, such as a static file.
    if not (names and isinstance(response, Response)):
        return response
    if isinstance(response, Template):
        response.context = names.fields(response.context)
    else:
        response.content = names.value(response.content)
    if location := response.headers.get("Location"):
        response.headers["Location"] = _PROGRAMME_IN_PATH.sub(
            lambda match: names.programme(match[0]), location
        )
    return response
