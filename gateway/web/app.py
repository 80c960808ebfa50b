"""The ASGI application."""

from typing import Any

from litestar import Litestar, Request, Response
from litestar.types import ASGIApp, ControllerRouterHandler

from gateway.bootstrap import Gateway
from gateway.web.api import (
    catalogue,
    connections,
    data,
    events,
    operations,
    orders,
    programmes,
    reload,
    review,
    suppliers,
    webhooks,
)
from gateway.web.api.health import health_handlers
from gateway.web.api.metrics import metrics_routes
from gateway.web.api.pingbacks import pingback_handler
from gateway.web.api.routes import Route
from gateway.web.api.shortcut import with_shortcuts
from gateway.web.console.errors import missing_page
from gateway.web.console.router import create_console_router
from gateway.web.console.templating import create_template_config
from gateway.web.dependencies import create_dependencies, create_state
from gateway.web.middleware import observed
from gateway.web.openapi.pages import docs_handlers
from gateway.web.problems import problem_for

ROUTES: list[Route] = [
    # Each subject's routes, in the order of the OpenAPI document.
    *programmes.routes,
    *catalogue.routes,
    *orders.routes,
    *operations.routes,
    *events.routes,
    *webhooks.routes,
    *suppliers.routes,
    *review.routes,
    *connections.routes,
    *data.routes,
    *reload.routes,
]


def create_app(gateway: Gateway) -> ASGIApp:
    return _app(
        gateway,
        [
            *(route.bound_to(gateway) for route in ROUTES),
            pingback_handler(gateway),
            *docs_handlers(ROUTES),
            create_console_router(),
        ],
    )


def create_worker_app(gateway: Gateway) -> ASGIApp:
    """For `--role worker`: the probes and the metrics, and no API."""
    return _app(gateway, [])


def _app(gateway: Gateway, handlers: list[ControllerRouterHandler]) -> ASGIApp:
    app = Litestar(
        route_handlers=[*handlers, *health_handlers(gateway), *metrics_routes(gateway)],
        dependencies=create_dependencies(gateway),
        state=create_state(gateway),
        exception_handlers={Exception: _as_problem},
        template_config=create_template_config(),
        openapi_config=None,
        logging_config=None,
    )
    return observed(with_shortcuts(app))


def _as_problem(request: Request[Any, Any, Any], error: Exception) -> Response[Any]:
    if page := missing_page(request):
        return page
    answer = problem_for(error)
    return Response(
        answer.body, status_code=answer.status, headers=answer.headers, media_type=answer.media_type
    )
