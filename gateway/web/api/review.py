"""The review queue."""

from collections.abc import Callable

from gateway.config import Scope
from gateway.web.api.routes import ADMIN, Call, Handler, Routes
from schemas.pages import Page, PageQuery
from schemas.review import Decision, LinkDecision, ReviewCase

routes = Routes("Review")

CASE = f"{ADMIN}/review/{{case_id}}"


def _decides(action: str, reason: str, **more: str) -> Callable[[Handler], Handler]:
    errors = {409: "The case does not allow this now: see its `actions`."}
    if action == "link":
        errors[502] = "The provider could not be read."
    example = {"reason": reason, **more}
    return routes("POST", f"{CASE}/{action}", Scope.ADMIN, errors=errors, example=example)


@routes("GET", f"{ADMIN}/review", Scope.ADMIN)
async def list_review_cases(call: Call, query: PageQuery) -> Page[ReviewCase]:
    """What waits for a person, over all programmes, oldest first."""
    return await call.gateway.review.cases(query)


@routes("GET", CASE, Scope.ADMIN)
async def get_review_case(call: Call, case_id: str) -> ReviewCase:
    """By the id of a fulfilment or of an operation's result, whether or not it is in the queue."""
    return await call.gateway.review.case(case_id)


@_decides("link", "The provider's support found it", provider_order_id="48151")
async def link_case(call: Call, case_id: str, body: LinkDecision) -> ReviewCase:
    """Says which provider order this fulfilment became. The gateway reads it, then follows it."""
    return await call.gateway.review.link(case_id, body, call.client.name)


@_decides("confirm", "The balance events show it")
async def confirm_case(call: Call, case_id: str, body: Decision) -> ReviewCase:
    """Says that an operation did happen."""
    return await call.gateway.review.confirm(case_id, body, call.client.name)


@_decides("resend", "The provider confirms that it has no such order")
async def resend_case(call: Call, case_id: str, body: Decision) -> ReviewCase:
    """Sends it once more. If the first attempt landed after all, this buys twice, and says so."""
    return await call.gateway.review.resend(case_id, body, call.client.name)


@_decides("fail", "The provider confirms that it has no such order")
async def fail_case(call: Call, case_id: str, body: Decision) -> ReviewCase:
    """Says that it did not happen. If an order turns up all the same, the case comes back."""
    return await call.gateway.review.fail(case_id, body, call.client.name)


@_decides("dismiss", "The duplicate was refunded by the provider")
async def dismiss_case(call: Call, case_id: str, body: Decision) -> ReviewCase:
    """Says that what was raised has been dealt with. It cannot end an unknown outcome."""
    return await call.gateway.review.dismiss(case_id, body, call.client.name)
