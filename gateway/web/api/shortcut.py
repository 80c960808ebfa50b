"""Takes a request straight to its route, past Litestar's request and response objects.

Those cost more than answering a catalogue read does. Litestar's own router still says which route
is meant, and whatever has no shortcut, or no route, goes the long way.
"""

from functools import lru_cache
from typing import Any

from litestar import Litestar
from litestar.exceptions import HTTPException
from litestar.types import ASGIApp
from litestar.utils import normalize_path

# In a handler's `opt`: an ASGI app that does all that the handler would.
SHORTCUT = "shortcut"


def with_shortcuts(app: Litestar) -> ASGIApp:
    @lru_cache(maxsize=1024)
    def find(method: str, path: str) -> tuple[ASGIApp, dict[str, Any]]:
        try:
            routed = app.asgi_router.handle_routing(normalize_path(path), method)
        except HTTPException:
            return app, {}
        _, handler, _, parameters, template = routed
        if SHORTCUT not in handler.opt:
            return app, {}
        found = {"route_handler": handler, "path_params": parameters, "path_template": template}
        return handler.opt[SHORTCUT], found

    def dispatch(scope: Any, receive: Any, send: Any) -> Any:
        if scope["type"] != "http":
            return app(scope, receive, send)
        target, found = find(scope["method"], scope["path"])
        scope.update(found)
        return target(scope, receive, send)

    return dispatch
