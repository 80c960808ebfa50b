"""One decision on many cases, for the API and the console. Each case has its own result."""

import asyncio

from gateway.admin.review import Review
from gateway.web.problems import problem_for
from schemas.review import BulkDecision, CaseResult, ChosenCase, Decision, LinkDecision

_AT_ONCE = 8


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
