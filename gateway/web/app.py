"""The Litestar applications: the whole gateway, and the three that serve a part of it."""

from collections.abc import Callable, Sequence
from typing import Any

from litestar import Litestar, Request, Response
from litestar.exceptions import NotFoundException
from litestar.types import ControllerRouterHandler, Guard, Middleware

from gateway.bootstrap import Gateway
from gateway.lib.errors import NotFound
from gateway.store import StoreUnavailable
from gateway.web.api.catalogue_reads import ProductPageMiddleware
from gateway.web.api.health import check_liveness, check_readiness, report_waiting_for_store
from gateway.web.api.metrics import scrape_metrics
from gateway.web.api.pingbacks import receive_pingback
from gateway.web.api.router import create_api_router
from gateway.web.console.errors import missing_page
from gateway.web.console.router import create_console_router
from gateway.web.console.templating import create_template_config
from gateway.web.dependencies import create_dependencies, create_state
from gateway.web.middleware import observed
from gateway.web.names import in_current_names
from gateway.web.openapi.pages import DocsController
from gateway.web.prefix import under_prefix
from gateway.web.problems import problem_response


def create_app(
    gateway: Gateway, *, guards: Sequence[Guard] = (), middleware: Sequence[Middleware] = ()
) -> Litestar:
    """`guards` and `middleware` apply to every route, ahead of its own."""

    async def after_request(response: Response[Any]) -> Response[Any]:
        return in_current_names(response, gateway.store.names.to_current)

    app = _create(
        [
            create_api_router(),
            receive_pingback,
            DocsController,
            create_console_router(),
            *_monitoring(gateway),
        ],
        guards=guards,
        middleware=middleware,
        dependencies=create_dependencies(gateway),
        state=create_state(gateway),
        exception_handlers={Exception: _page_or_problem},
        after_request=after_request,
        template_config=create_template_config(),
    )
    # ProductPageMiddleware would bypass the app's guards and middleware, so if there are any, pages
    # of products are left to their handler.
    if not (app.guards or app.middleware):
        app.asgi_handler = ProductPageMiddleware(app)
    if prefix := gateway.config.server.path_prefix:
        app.asgi_handler = under_prefix(app.asgi_handler, prefix)
    return _observed(app)


def create_worker_app(gateway: Gateway) -> Litestar:
    """For `--role worker`: the probes and the metrics, and no API."""
    app = _create(
        _monitoring(gateway),
        dependencies=create_dependencies(gateway),
        exception_handlers={Exception: _problem},
    )
    return _observed(app)


def create_metrics_app(gateway: Gateway) -> Litestar:
    """For `server.metrics_port`: /metrics and nothing else."""
    app = _create(
        [scrape_metrics],
        dependencies=create_dependencies(gateway),
        exception_handlers={
            NotFoundException: lambda *_: problem_response(NotFound("route")),
            Exception: _problem,
        },
    )
    return _observed(app)


def create_waiting_app(reason: Callable[[], StoreUnavailable] = StoreUnavailable) -> Litestar:
    """Stands in for the gateway until the store first answers."""
    app = _create(
        [check_liveness, report_waiting_for_store],
        exception_handlers={Exception: lambda *_: problem_response(reason())},
    )
    return _observed(app)


def _monitoring(gateway: Gateway) -> list[ControllerRouterHandler]:
    probes: list[ControllerRouterHandler] = [check_liveness, check_readiness]
    return [*probes, scrape_metrics] if gateway.config.server.metrics_port is None else probes


def _create(handlers: list[ControllerRouterHandler], **options: Any) -> Litestar:
    return Litestar(handlers, openapi_config=None, logging_config=None, **options)


def _observed(app: Litestar) -> Litestar:
    """Wraps the whole router, since Litestar's middleware never sees an unmatched request."""
    app.asgi_handler = observed(app.asgi_handler)
    return app


def _problem(_: Request[Any, Any, Any], error: Exception) -> Response[Any]:
    return problem_response(error)


def _page_or_problem(request: Request[Any, Any, Any], error: Exception) -> Response[Any]:
    return missing_page(request) or problem_response(error)
