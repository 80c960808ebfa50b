"""A reward's `max_cost`, at the check before sending. Routing leaves out dearer routes before that.

A fixed price keeps the total as it is, so no ceiling on the total would notice a rise in cost.
"""

from gateway.catalogue.pricing import cost_over
from gateway.ledger.rules import Refusal
from gateway.orders.rules.rule import Proposal, Rule, Step


async def check(proposal: Proposal) -> None:
    for item in proposal.order.items:
        if why := cost_over(item.max_cost, item.sourcing.cost, item.quantity):
            raise Refusal("max_cost_exceeded", f"For {item.reward}, {why}.")


RULE = Rule(check, steps={Step.REPRICE})
