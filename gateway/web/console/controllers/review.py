"""The review queue, and deciding a case."""

from typing import Any, get_args

from litestar import Controller, Request, Response, get, post
from litestar.di import NamedDependency
from litestar.params import FromPath
from litestar.response import Template

from gateway.admin.review.export import HEADERS, export_cases
from gateway.admin.review.service import Review
from gateway.audit import AuditTrail
from gateway.ledger.registry import Registry
from gateway.lib.errors import ApiError, NotFound, Unprocessable
from gateway.orders.service import OrderService
from gateway.web.console.forms import Fields
from gateway.web.console.links import redirect_to
from gateway.web.decisions import decide_many
from gateway.web.problems import problem_for
from providers.errors import ProviderError
from schemas.reading import Fault, Invalid, read
from schemas.review import (
    Action,
    BulkDecision,
    CaseFilter,
    CaseQuery,
    Decision,
    LinkDecision,
    ReviewReason,
)

_TICK = "case-"


class ReviewPageController(Controller):
    """The pages of the review queue and of each case, with their forms for deciding."""

    path = "/review"

    @get()
    async def list_cases(
        self,
        review: NamedDependency[Review],
        registry: NamedDependency[Registry],
        fields: NamedDependency[Fields],
    ) -> Template:
        tick_all = fields.pop("tick", None)
        context = await _queue(review, registry, read(fields, CaseQuery))
        if tick_all:  # a case with a candidate was probably bought, so it stays unticked
            cases = context["page"].data
            context["ticked"] = {case.id: case.attempts for case in cases if not case.candidates}
        return Template("review.html", context=context)

    @post()
    async def decide_ticked(
        self,
        review: NamedDependency[Review],
        registry: NamedDependency[Registry],
        fields: NamedDependency[Fields],
        operator: NamedDependency[str],
    ) -> Template:
        """Decides the ticked cases.

        Each tick is a field named for its case, whose value is the attempts that the page showed.
        """
        ticks = [name for name in fields if name.startswith(_TICK)]
        ticked = {name.removeprefix(_TICK): fields.pop(name) for name in ticks}
        shown = {
            name: fields.pop(f"in.{name}", None) for name in ("connection", "reason", "cursor")
        }
        query = read({name: value for name, value in shown.items() if value}, CaseQuery)
        try:
            if not ticked:
                raise Unprocessable("no_cases", "Tick at least one case.")
            _require_risk_accepted(fields.get("action"), fields)
            cases = [{"id": case, "attempts": attempts} for case, attempts in ticked.items()]
            bulk = read({**fields, "cases": cases}, BulkDecision)
        except (Invalid, ApiError) as error:
            problem = problem_for(error)
            context = await _queue(review, registry, query)
            context |= {"problem": problem, "ticked": ticked, "typed": fields}
            return Template("review.html", context=context, status_code=problem.status)
        results = await decide_many(review, bulk, operator)
        return Template("decided.html", context={"results": results})

    @get("/export")
    async def export(
        self,
        review: NamedDependency[Review],
        orders: NamedDependency[OrderService],
        audit: NamedDependency[AuditTrail],
        fields: NamedDependency[Fields],
        operator: NamedDependency[str],
    ) -> Response[bytes]:
        wanted = read(fields, CaseFilter)
        body = await export_cases(review, orders.repository, audit, wanted, client=operator)
        return Response(body, media_type="text/csv", headers=HEADERS)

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
            # Show the case as it is now, with what the operator typed.
            problem, case = problem_for(error), await review.case(case_id)
            context = {"case": case, "problem": problem, "tried": action, "fields": fields}
            return Template("case.html", context=context, status_code=problem.status)
        return redirect_to(request, "review", case_id, done="decided")


async def _decide(review: Review, case_id: str, action: str, fields: Fields, operator: str) -> None:
    # With the count of attempts, a double click or a stale tab cannot resend twice.
    if "attempts" not in fields:
        raise Invalid(Fault("attempts", "is required; reload the page"))
    _require_risk_accepted(action, fields)
    known = next((each for each in get_args(Action) if each == action), None)
    if known is None:
        raise NotFound("action")
    decision = read(fields, LinkDecision if action == "link" else Decision)
    await review.decide(known, case_id, decision, operator)


def _require_risk_accepted(action: str | None, fields: Fields) -> None:
    if not fields.pop("accept_risk", None) and action == "resend":
        raise Unprocessable("risk_not_accepted", "Tick the box to accept that it may happen twice.")


async def _queue(review: Review, registry: Registry, query: CaseQuery) -> dict[str, Any]:
    return {
        "page": await review.cases(query),
        "query": query,
        "connections": list(registry.connections),
        "reasons": list(ReviewReason),
        "ticked": {},
        "typed": {},
        "problem": None,
    }
