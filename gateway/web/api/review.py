"""The review queue."""

from litestar import Controller, Response, get, post
from litestar.di import NamedDependency
from litestar.params import FromPath, JSONBody
from litestar.status_codes import HTTP_200_OK

from gateway.admin.review.export import HEADERS, export_cases
from gateway.admin.review.service import Review
from gateway.audit import AuditTrail
from gateway.orders.service import OrderService
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_admin_or_reader
from gateway.web.api.request import ApiRequest
from gateway.web.decisions import decide_many
from schemas.pages import Page
from schemas.review import (
    BulkDecision,
    BulkResult,
    CaseFilter,
    CaseQuery,
    Decision,
    LinkDecision,
    ReviewCase,
)

_NOT_ALLOWED = {409: "The case does not allow this now: see its `actions`."}


def _decision(reason: str) -> Contract:
    return Contract(errors=_NOT_ALLOWED, example={"reason": reason})


class ReviewController(Controller):
    """The operator's routes for listing, exporting and deciding review cases."""

    path = "/admin/review"
    tags = ("Review",)
    guards = (requires_admin_or_reader,)

    @get(operation_id="list_review_cases")
    async def list_review_cases(
        self, params: NamedDependency[CaseQuery], review: NamedDependency[Review]
    ) -> Page[ReviewCase]:
        """Lists the cases that wait for a person, over all programmes, oldest first."""
        return await review.cases(params)

    @get(
        "/export", operation_id="export_review_cases", contract=Contract(media_types=("text/csv",))
    )
    async def export_review_cases(
        self,
        request: ApiRequest,
        params: NamedDependency[CaseFilter],
        review: NamedDependency[Review],
        orders: NamedDependency[OrderService],
        audit: NamedDependency[AuditTrail],
    ) -> Response[bytes]:
        """The waiting cases as CSV, to send to a vendor. It has no codes or personal details."""
        body = await export_cases(
            review, orders.repository, audit, params, client=request.user.name
        )
        return Response(body, media_type="text/csv", headers=HEADERS)

    @post(
        "/decisions",
        operation_id="decide_cases",
        status_code=HTTP_200_OK,
        contract=Contract(
            statuses={200: "Each case has its own result, which may be an `error`."},
            example={
                "action": "fail",
                "reason": "The provider confirms that it has none of these",
                "cases": [{"id": "ful2k4x3e90b7a15c24d8f6e01300", "attempts": 1}],
            },
        ),
    )
    async def decide_cases(
        self, request: ApiRequest, data: JSONBody[BulkDecision], review: NamedDependency[Review]
    ) -> BulkResult:
        """Takes one action on many cases. A case that fails does not stop the others."""
        return BulkResult(await decide_many(review, data, request.user.name))

    @get("/{case_id:str}", operation_id="get_review_case")
    async def get_review_case(
        self, case_id: FromPath[str], review: NamedDependency[Review]
    ) -> ReviewCase:
        """Reads one case, whether or not it is in the queue.

        Its id is that of a fulfilment or of an operation's result.
        """
        return await review.case(case_id)

    @post(
        "/{case_id:str}/link",
        operation_id="link_case",
        status_code=HTTP_200_OK,
        contract=Contract(
            errors=_NOT_ALLOWED | {502: "The provider could not be read."},
            example={"reason": "The provider's support found it", "provider_order_id": "48151"},
        ),
    )
    async def link_case(
        self,
        request: ApiRequest,
        case_id: FromPath[str],
        data: JSONBody[LinkDecision],
        review: NamedDependency[Review],
    ) -> ReviewCase:
        """Says which provider order this fulfilment became. This is final.

        The gateway reads that order, then follows it. For an `order_mismatch`, give the id that the
        case shows, to say that the order under it is ours after all.
        """
        return await review.link(case_id, data, request.user.name)

    @post(
        "/{case_id:str}/confirm",
        operation_id="confirm_case",
        status_code=HTTP_200_OK,
        contract=_decision("The balance events show it"),
    )
    async def confirm_case(
        self,
        request: ApiRequest,
        case_id: FromPath[str],
        data: JSONBody[Decision],
        review: NamedDependency[Review],
    ) -> ReviewCase:
        """Says that an operation did happen."""
        return await review.confirm(case_id, data, request.user.name)

    @post(
        "/{case_id:str}/resend",
        operation_id="resend_case",
        status_code=HTTP_200_OK,
        contract=_decision("The provider confirms that it has no such order"),
    )
    async def resend_case(
        self,
        request: ApiRequest,
        case_id: FromPath[str],
        data: JSONBody[Decision],
        review: NamedDependency[Review],
    ) -> ReviewCase:
        """Sends the order or operation once more.

        If the first attempt landed after all, this buys twice, and the gateway says so.
        """
        return await review.resend(case_id, data, request.user.name)

    @post(
        "/{case_id:str}/fail",
        operation_id="fail_case",
        status_code=HTTP_200_OK,
        contract=_decision("The provider confirms that it has no such order"),
    )
    async def fail_case(
        self,
        request: ApiRequest,
        case_id: FromPath[str],
        data: JSONBody[Decision],
        review: NamedDependency[Review],
    ) -> ReviewCase:
        """Says that the order or operation did not happen.

        If an order turns up all the same, the case comes back.
        """
        return await review.fail(case_id, data, request.user.name)

    @post(
        "/{case_id:str}/dismiss",
        operation_id="dismiss_case",
        status_code=HTTP_200_OK,
        contract=_decision("The duplicate was refunded by the provider"),
    )
    async def dismiss_case(
        self,
        request: ApiRequest,
        case_id: FromPath[str],
        data: JSONBody[Decision],
        review: NamedDependency[Review],
    ) -> ReviewCase:
        """Says that the case has been dealt with. An unknown outcome cannot be dismissed."""
        return await review.dismiss(case_id, data, request.user.name)
