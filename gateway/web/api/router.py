"""The /v1 API. To add a route, add a method to a controller; to add a subject, list it here."""

from collections.abc import Sequence

from litestar import Controller, Router
from litestar.di import Provide

from gateway.web.api.approvals import ApprovalController
from gateway.web.api.audit import AuditController
from gateway.web.api.catalogue import CatalogueAdminController, CatalogueController
from gateway.web.api.connections import ConnectionController
from gateway.web.api.data import DataController
from gateway.web.api.emails import EmailController
from gateway.web.api.events import EventController
from gateway.web.api.finance import FinanceController
from gateway.web.api.guards import requires_api_key
from gateway.web.api.operations import OperationController
from gateway.web.api.orders import OrderController
from gateway.web.api.programmes import ProgrammeController
from gateway.web.api.reconciliation import ReconciliationController
from gateway.web.api.refresh import RefreshController
from gateway.web.api.reload import ReloadController
from gateway.web.api.request import ApiRequest, prepare_request, provide_params
from gateway.web.api.review import ReviewController
from gateway.web.api.suppliers import SupplierController, SupplierOperationController
from gateway.web.api.webhooks import WebhookAdminController, WebhookController
from gateway.web.names import translates_path

# In the order of the OpenAPI document.
CONTROLLERS = (
    ProgrammeController,
    CatalogueController,
    CatalogueAdminController,
    OrderController,
    EmailController,
    ApprovalController,
    OperationController,
    FinanceController,
    EventController,
    WebhookController,
    SupplierController,
    SupplierOperationController,
    ReviewController,
    RefreshController,
    ConnectionController,
    ReconciliationController,
    WebhookAdminController,
    DataController,
    ReloadController,
    AuditController,
)


def create_api_router(controllers: Sequence[type[Controller]] = CONTROLLERS) -> Router:
    return Router(
        "/v1",
        route_handlers=controllers,
        guards=[requires_api_key, translates_path],
        request_class=ApiRequest,
        before_request=prepare_request,  # type: ignore[arg-type]
        dependencies={"params": Provide(provide_params, sync_to_thread=False)},
    )
