"""A basket's cost in its parts, and the ceilings on its total."""

from collections.abc import Sequence

from gateway.catalogue.pricing import ExactCost, Terms
from gateway.ledger.rules import Refusal
from gateway.orders.rules.rule import Proposal, Rule, Step
from schemas.money import ZERO, Money


def breakdown(costs: Sequence[ExactCost], cost: Money) -> list[Money]:
    """Goods, delivery and tax, adding up to `cost` exactly.

    Each is rounded on its own. The penny or so by which they then miss goes to the part whose
    rounding went furthest the other way, so a part that needed no rounding is shown as it is.
    """
    exact = [sum((getattr(c, part) for c in costs), ZERO) for part in ("goods", "delivery", "tax")]
    parts = [Money.rounded(amount, cost.currency) for amount in exact]
    while missing := cost.minor_units - sum(part.minor_units for part in parts):
        step = 1 if missing > 0 else -1
        at = max(range(len(parts)), key=lambda at: step * (exact[at] - parts[at].amount))
        parts[at] = Money.from_minor_units(parts[at].minor_units + step, cost.currency)
    return parts


def check_ceilings(total: Money, terms: Terms) -> None:
    """Routing also calls this, to pass over routes that the rule would refuse."""
    if (most := terms.max_total) is not None:
        if most.currency != total.currency:
            detail = (
                f"max_total is in {most.currency}. Give it in {total.currency}, as the total is."
            )
            raise Refusal("currency_mismatch", detail)
        if total.amount > most.amount:
            raise Refusal("max_total_exceeded", f"The total, {total}, is over max_total.")
    if (most := terms.approved) and (most.currency != total.currency or total.amount > most.amount):
        detail = f"The total, {total}, is not within the {most} that is approved."
        raise Refusal("approval_exceeded", detail)
    if terms.per_order is not None and total.amount > terms.per_order:
        limit = Money.rounded(terms.per_order, total.currency)
        detail = f"The total, {total}, is over the programme's limit of {limit} for one order."
        raise Refusal("spend_limit_exceeded", detail)


async def check(proposal: Proposal) -> None:
    before, order = proposal.before, proposal.order
    # A price that has not risen is never a reason to stop an order that is about to be sent.
    if proposal.step is Step.REPRICE and before and order.total.amount <= before.total.amount:
        return
    check_ceilings(order.total, order.terms)


RULE = Rule(check, steps={Step.PLACE, Step.RELEASE, Step.FAIL_OVER, Step.REPRICE})
