"""`unique_references`: no two orders that stand have the same reference."""

from gateway.ledger.rules import Refusal
from gateway.orders.rules.rule import Proposal, Rule, Step


async def check(proposal: Proposal) -> None:
    if not (proposal.programme.unique_references and (reference := proposal.order.reference)):
        return
    for other in await proposal.others(proposal.stored.with_reference(reference)):
        if not other.record.status.costs_nothing:
            raise Refusal(
                "duplicate_reference",
                f"Order {other.record.id} has this reference already. "
                "Read that order, or use another reference.",
            )


RULE = Rule(check, steps={Step.PLACE})
