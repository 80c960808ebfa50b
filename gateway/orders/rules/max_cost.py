"""A reward's `max_cost`, at the check before sending. Routing leaves out dearer routes before that.

A fixed price keeps the total as it is, so no ceiling on the total would notice a rise in cost.
"""

from gateway.catalogue.pricing import cost_over
from gateway.ledger.rules import Refusal
from gateway.orders.rules.rule import Proposal, Rule, Step


async def check(proposal: Proposal) -> None:
    before = proposal.before.items if proposal.before else []
    was = {item.position: item.sourcing.cost.amount for item in before}
    for item in proposal.order.items:
        # A restore may have found another item already bought, for more than it now allows.
        if item.sourcing.cost.amount <= was.get(item.position, 0):
            continue
        if why := cost_over(item.max_cost, item.sourcing.cost, item.quantity):
            raise Refusal("max_cost_exceeded", f"For {item.reward}, {why}.")


RULE = Rule(check, steps={Step.REPRICE})
