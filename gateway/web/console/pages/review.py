"""The review queue, and deciding a case."""

from gateway.lib.errors import ApiError, NotFound, Unprocessable
from gateway.web.console.visits import Pages, Redirect, Screen, Visit, address
from gateway.web.problems import problem_for
from providers.errors import ProviderError
from schemas.pages import PageQuery
from schemas.reading import Fault, Invalid
from schemas.review import Decision, LinkDecision

pages = Pages()


@pages("GET", "/review")
async def list_cases(visit: Visit) -> Screen:
    return Screen("review.html", {"page": await visit.gateway.review.cases(visit.read(PageQuery))})


@pages("GET", "/review/{case_id}")
async def show_case(visit: Visit) -> Screen:
    case = await visit.gateway.review.case(visit.path["case_id"])
    return Screen("case.html", {"case": case, "problem": None, "tried": None})


@pages("POST", "/review/{case_id}")
async def decide(visit: Visit) -> Screen | Redirect:
    case_id, action = visit.path["case_id"], visit.fields.pop("action", "")
    try:
        await _decide(visit, case_id, action)
    except (Invalid, ProviderError, ApiError) as error:
        # Shown as it is now, with what was typed.
        refusal, case = problem_for(error), await visit.gateway.review.case(case_id)
        values = {"case": case, "problem": refusal.body, "tried": action}
        return Screen("case.html", values, refusal.status)
    return Redirect(address("review", case_id, done="decided"))


async def _decide(visit: Visit, case_id: str, action: str) -> None:
    review = visit.gateway.review
    # With it, a double click or a stale tab cannot resend twice.
    if "attempts" not in visit.fields:
        raise Invalid(Fault("attempts", "is required; reload the page"))
    if action == "resend" and not visit.fields.pop("accept_risk", None):
        raise Unprocessable("risk_not_accepted", "Tick the box to accept that it may happen twice.")
    others = {
        "confirm": review.confirm,
        "resend": review.resend,
        "fail": review.fail,
        "dismiss": review.dismiss,
    }
    if action == "link":
        await review.link(case_id, visit.read(LinkDecision), visit.operator)
    elif action in others:
        await others[action](case_id, visit.read(Decision), visit.operator)
    else:
        raise NotFound("action")
