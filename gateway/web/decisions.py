"""One decision on many cases, or on many held orders. Each has its own result."""

import asyncio
from collections.abc import Sequence
from typing import Literal, NamedTuple

from gateway.admin.review.service import Review
from gateway.auth import ApiClient
from gateway.lib.errors import NotFound
from gateway.orders.service import OrderService
from gateway.web.problems import problem_for
from schemas.holds import ApprovalRequest
from schemas.lifecycle import Status
from schemas.pages import Problem
from schemas.review import BulkDecision, CaseResult, ChosenCase, Decision, LinkDecision

_AT_ONCE = 8


class ApprovalResult(NamedTuple):
    """One order's result: its `status` after the decision, or the `error` that stopped it."""

    id: str
    status: Status | None = None
    error: Problem | None = None


async def decide_many(review: Review, bulk: BulkDecision, client: str) -> list[CaseResult]:
    turns = asyncio.Semaphore(_AT_ONCE)

    async def decide(chosen: ChosenCase) -> CaseResult:
        decision = Decision(reason=bulk.reason, by=bulk.by, attempts=chosen.attempts)
        if order_id := chosen.provider_order_id:
            decision = LinkDecision(
                reason=bulk.reason, by=bulk.by, attempts=chosen.attempts, provider_order_id=order_id
            )
        try:
            async with turns:
                case = await review.decide(bulk.action, chosen.id, decision, client)
        except Exception as error:  # whatever it was, the other results must reach the caller
            return CaseResult(id=chosen.id, case=None, error=problem_for(error))
        return CaseResult(id=chosen.id, case=case, error=None)

    return await asyncio.gather(*map(decide, bulk.cases))


async def decide_approvals(
    orders: OrderService,
    action: Literal["approve", "reject"],
    order_ids: Sequence[str],
    request: ApprovalRequest,
    client: ApiClient,
) -> list[ApprovalResult]:
    """Approves or rejects each order.

    An order of a programme that the client lacks looks like one that does not exist.
    """
    turns = asyncio.Semaphore(_AT_ONCE)
    act = orders.approvals.approve if action == "approve" else orders.approvals.reject

    async def decide(order_id: str) -> ApprovalResult:
        try:
            async with turns:
                if (found := await orders.repository.locate(order_id, client.programmes)) is None:
                    raise NotFound("order")
                order = await act(found.record.programme, order_id, request, client=client.name)
        except Exception as error:  # whatever it was, the other results must reach the caller
            return ApprovalResult(order_id, error=problem_for(error))
        return ApprovalResult(order_id, order.status)

    return await asyncio.gather(*map(decide, order_ids))
