"""The review queue, and deciding a case."""

from typing import Any

from litestar import Controller, Request, Response, get, post
from litestar.di import NamedDependency
from litestar.params import FromPath
from litestar.response import Template

from gateway.admin.review import Review
from gateway.lib.errors import ApiError, NotFound, Unprocessable
from gateway.web.console.forms import Fields
from gateway.web.console.links import redirect_to
from gateway.web.problems import problem_for
from providers.errors import ProviderError
from schemas.pages import PageQuery
from schemas.reading import Fault, Invalid, read
from schemas.review import Decision, LinkDecision


class ReviewPageController(Controller):
    path = "/review"

    @get()
    async def list_cases(
        self, review: NamedDependency[Review], fields: NamedDependency[Fields]
    ) -> Template:
        query = read(fields, PageQuery)
        context = {"page": await review.cases(query), "cursor": query.cursor}
        return Template("review.html", context=context)

    @get("/{case_id:str}")
    async def show_case(self, case_id: FromPath[str], review: NamedDependency[Review]) -> Template:
        context = {"case": await review.case(case_id), "problem": None, "tried": None}
        return Template("case.html", context=context)

    @post("/{case_id:str}")
    async def decide(
        self,
        request: Request[Any, Any, Any],
        case_id: FromPath[str],
        review: NamedDependency[Review],
        fields: NamedDependency[Fields],
        operator: NamedDependency[str],
    ) -> Response[Any]:
        action = fields.pop("action", "")
        try:
            await _decide(review, case_id, action, fields, operator)
        except (Invalid, ProviderError, ApiError) as error:
            # Shown as it is now, with what was typed.
            problem, case = problem_for(error), await review.case(case_id)
            context = {"case": case, "problem": problem, "tried": action, "fields": fields}
            return Template("case.html", context=context, status_code=problem.status)
        return redirect_to(request, "review", case_id, done="decided")


async def _decide(review: Review, case_id: str, action: str, fields: Fields, operator: str) -> None:
    # With it, a double click or a stale tab cannot resend twice.
    if "attempts" not in fields:
        raise Invalid(Fault("attempts", "is required; reload the page"))
    if action == "resend" and not fields.pop("accept_risk", None):
        raise Unprocessable("risk_not_accepted", "Tick the box to accept that it may happen twice.")
    others = {
        "confirm": review.confirm,
        "resend": review.resend,
        "fail": review.fail,
        "dismiss": review.dismiss,
    }
    if action == "link":
        await review.link(case_id, read(fields, LinkDecision), operator)
    elif action in others:
        await others[action](case_id, read(fields, Decision), operator)
    else:
        raise NotFound("action")
