"""Held orders that need a person: those that await approval, and those that would fail."""

from typing import Any, Literal

import msgspec
from litestar import Controller, get, post
from litestar.di import NamedDependency
from litestar.response import Template

from gateway.auth import ApiClient
from gateway.config import Scope
from gateway.ledger.records import is_position
from gateway.ledger.registry import Registry
from gateway.lib.errors import ApiError, Unprocessable
from gateway.orders.repository import AT_RISK, AWAITING_APPROVAL
from gateway.orders.service import OrderService
from gateway.orders.views.order import order_view
from gateway.web.console.forms import Fields
from gateway.web.console.sessions import ConsoleSession
from gateway.web.decisions import decide_approvals
from gateway.web.problems import problem_for
from schemas.holds import ApprovalRequest
from schemas.pages import bad_cursor
from schemas.reading import Invalid, read
from schemas.text import Label

PAGE_SIZE = 100

_TICK = "order-"


class HeldQuery(msgspec.Struct, frozen=True, kw_only=True):
    show: Literal["approval", "at_risk"] = "approval"
    cursor: Label | None = None
    tick: Literal["all"] | None = None


class ApprovalForm(ApprovalRequest, frozen=True, kw_only=True):
    action: Literal["approve", "reject"]


class HeldPageController(Controller):
    """The page that lists held orders, and its form for approving or rejecting them."""

    path = "/held"

    @get()
    async def list_held_orders(
        self,
        orders: NamedDependency[OrderService],
        registry: NamedDependency[Registry],
        session: NamedDependency[ConsoleSession],
        fields: NamedDependency[Fields],
    ) -> Template:
        query = read(fields, HeldQuery)
        context = await _page(orders, registry, session.client, query)
        if query.tick:
            context["ticked"] = [row["order"].id for row in context["rows"] if not row["is_own"]]
        return Template("held.html", context=context)

    # Deciding needs the `orders:approve` scope, not `admin`.
    @post(open_to_readers=True)
    async def decide_ticked(
        self,
        orders: NamedDependency[OrderService],
        registry: NamedDependency[Registry],
        session: NamedDependency[ConsoleSession],
        fields: NamedDependency[Fields],
    ) -> Template:
        client = session.client
        client.require(Scope.ORDERS_APPROVE)
        ticked = [name.removeprefix(_TICK) for name in fields if name.startswith(_TICK)]
        typed = {name: value for name, value in fields.items() if not name.startswith(_TICK)}
        query = read({"cursor": typed.pop("cursor", None)}, HeldQuery)
        try:
            if not ticked:
                raise Unprocessable("no_orders", "Tick at least one order.")
            form = read(typed, ApprovalForm)
        except (Invalid, ApiError) as error:
            problem, context = problem_for(error), await _page(orders, registry, client, query)
            context |= {"problem": problem, "ticked": ticked, "typed": typed}
            return Template("held.html", context=context, status_code=problem.status)
        results = await decide_approvals(orders, form.action, ticked, form, client)
        return Template("approved.html", context={"results": results})


async def _page(
    orders: OrderService, registry: Registry, client: ApiClient, query: HeldQuery
) -> dict[str, Any]:
    """A page of held orders over all programmes, oldest first, as views that show no codes."""
    if query.cursor and not is_position(query.cursor):
        raise bad_cursor()
    repository = orders.repository
    prefix = AWAITING_APPROVAL if query.show == "approval" else AT_RISK
    entries = await repository.index.merge(
        registry.programmes, [prefix], after=query.cursor, limit=PAGE_SIZE + 1
    )
    loaded = await repository.load_entries(entries[:PAGE_SIZE])
    can_decide = query.show == "approval" and Scope.ORDERS_APPROVE in client.scopes
    rows = [
        {
            "order": order_view(order),
            "client": order.client,
            "can_decide": can_decide and order.programme in client.programmes,
            "is_own": orders.approvals.was_placed_by(order, client.name),
        }
        for order in (versioned.record for versioned in loaded)
    ]
    return {
        "rows": rows,
        "query": query,
        "next_cursor": entries[PAGE_SIZE - 1].position if len(entries) > PAGE_SIZE else None,
        "ticked": [],
        "typed": {},
        "problem": None,
    }
