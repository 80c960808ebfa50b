"""Asking the providers about one order now."""

from litestar import Controller, post
from litestar.di import NamedDependency
from litestar.params import FromPath
from litestar.status_codes import HTTP_200_OK

from gateway.config import Scope
from gateway.orders.service import OrderService
from gateway.orders.views.order import event_view
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_scope
from schemas.events import OrderEvent


class RefreshController(Controller):
    """The operator's route for asking the providers about one order now."""

    path = "/admin/orders"
    tags = ("Review",)
    guards = (requires_scope(Scope.ADMIN),)

    @post(
        "/{order_id:str}/refresh",
        operation_id="refresh_order",
        status_code=HTTP_200_OK,
        contract=Contract(
            errors={
                409: "One of its providers is no longer configured.",
                502: "A provider could not be read. What the others showed is kept.",
            }
        ),
    )
    async def refresh_order(
        self, order_id: FromPath[str], orders: NamedDependency[OrderService]
    ) -> OrderEvent:
        """Reads each placed fulfilment from its provider, and looks up each unconfirmed one. The
        reply has no personal details.
        """
        return event_view(await orders.refresh(order_id))
