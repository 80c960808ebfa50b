"""The operator console: its controllers, and what applies to all of them."""

from pathlib import Path
from typing import Any

from litestar import Router
from litestar.connection import ASGIConnection
from litestar.datastructures import CacheControlHeader
from litestar.di import Provide
from litestar.handlers import BaseRouteHandler
from litestar.static_files import create_static_files_router

from gateway.lib.errors import NotFound
from gateway.web.console.controllers.audit import AuditPageController
from gateway.web.console.controllers.catalogue import CataloguePageController
from gateway.web.console.controllers.finance import FinancePageController
from gateway.web.console.controllers.handovers import HandoverPageController
from gateway.web.console.controllers.held import HeldPageController
from gateway.web.console.controllers.orders import OrderPageController
from gateway.web.console.controllers.overview import OverviewPageController
from gateway.web.console.controllers.reconciliation import ReconciliationPageController
from gateway.web.console.controllers.review import ReviewPageController
from gateway.web.console.controllers.sign_in import SignInPageController, sign_out
from gateway.web.console.controllers.webhooks import WebhookPageController
from gateway.web.console.errors import problem_page, redirect_to_sign_in
from gateway.web.console.forms import ConsoleRequest, provide_fields
from gateway.web.console.guards import (
    SignInRequired,
    requires_admin_to_act,
    requires_csrf_token,
    requires_sign_in,
)
from gateway.web.console.headers import SecurityHeadersMiddleware
from gateway.web.console.links import ROOT
from gateway.web.console.sessions import provide_operator, provide_session
from gateway.web.names import translates_path

STATIC_FOLDER = Path(__file__).with_name("static")
STATIC_FILES = {file.name for file in STATIC_FOLDER.iterdir()}


def create_console_router() -> Router:
    signed_in = Router(
        "/",
        route_handlers=[
            OverviewPageController,
            OrderPageController,
            HeldPageController,
            HandoverPageController,
            ReviewPageController,
            ReconciliationPageController,
            FinancePageController,
            WebhookPageController,
            CataloguePageController,
            AuditPageController,
            sign_out,
        ],
        guards=[requires_sign_in, requires_csrf_token, requires_admin_to_act, translates_path],
        dependencies={"operator": Provide(provide_operator)},
    )
    static_files = create_static_files_router(
        "/static",
        directories=[STATIC_FOLDER],
        name="console-static",
        cache_control=CacheControlHeader(max_age=300),
        guards=[_requires_known_file],
    )
    return Router(
        ROOT,
        route_handlers=[signed_in, SignInPageController, static_files],
        dependencies={"fields": Provide(provide_fields), "session": Provide(provide_session)},
        request_class=ConsoleRequest,
        middleware=[SecurityHeadersMiddleware()],
        exception_handlers={SignInRequired: redirect_to_sign_in, Exception: problem_page},
        include_in_schema=False,
    )


async def _requires_known_file(
    connection: ASGIConnection[Any, Any, Any, Any], _: BaseRouteHandler
) -> None:
    """Litestar answers 500 for a name that the file system refuses, such as a very long one."""
    if connection.scope["path"].removeprefix(f"{ROOT}/static/") not in STATIC_FILES:
        raise NotFound("page")
