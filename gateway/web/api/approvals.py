"""Approving and rejecting held orders."""

from litestar import Controller, post
from litestar.di import NamedDependency
from litestar.params import FromPath, JSONBody
from litestar.status_codes import HTTP_200_OK

from gateway.config import Scope
from gateway.orders.service import OrderService
from gateway.orders.views.order import order_view
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_programme, requires_scope
from gateway.web.api.request import ApiRequest
from schemas.holds import ApprovalRequest
from schemas.orders import Order

_TOO_LATE = {409: "It needs no approval, has the other decision, has expired or has ended."}


class ApprovalController(Controller):
    """The routes by which an approver decides on a held order."""

    path = "/programmes/{programme:str}/orders/{order_id:str}"
    tags = ("Orders",)
    guards = (requires_scope(Scope.ORDERS_APPROVE), requires_programme)

    @post(
        "/approve",
        operation_id="approve_order",
        status_code=HTTP_200_OK,
        contract=Contract(
            errors=_TOO_LATE | {403: "`scope_missing`, or `own_order`: this client placed it."},
            example={"reason": "Within the team's budget"},
        ),
    )
    async def approve_order(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        order_id: FromPath[str],
        data: JSONBody[ApprovalRequest],
        orders: NamedDependency[OrderService],
    ) -> Order:
        """Lets a held order be sent, once its time has come. It is safe to repeat."""
        client = request.user.name
        return order_view(await orders.approvals.approve(programme, order_id, data, client=client))

    @post(
        "/reject",
        operation_id="reject_order",
        status_code=HTTP_200_OK,
        contract=Contract(errors=_TOO_LATE, example={"reason": "Awarded already in March"}),
    )
    async def reject_order(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        order_id: FromPath[str],
        data: JSONBody[ApprovalRequest],
        orders: NamedDependency[OrderService],
    ) -> Order:
        """Cancels an order that awaits approval, and frees its spend. It is safe to repeat."""
        client = request.user.name
        return order_view(await orders.approvals.reject(programme, order_id, data, client=client))
