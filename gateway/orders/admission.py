"""Runs the list of order rules on a change to an order.

The step is worked out from the change itself, so no caller can leave a rule out.
"""

from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace

from gateway.config import ProgrammeSettings
from gateway.ledger.send_state import Phase
from gateway.orders.model.records import OrderRecord
from gateway.orders.rules.rule import Proposal, Rule, Step, StoredOrders

# A removed programme sets no limits, but its open orders' own ceilings still apply.
_REMOVED = ProgrammeSettings(providers=[])


class Admission:
    """A list of rules, and the programmes' present settings to judge orders by."""

    def __init__(
        self, rules: Sequence[Rule], settings_of: Callable[[str], ProgrammeSettings | None]
    ) -> None:
        self._rules = rules
        self._settings_of = settings_of

    async def judge(
        self,
        step: Step,
        before: OrderRecord | None,
        order: OrderRecord,
        stored: StoredOrders,
        supposed: Mapping[str, OrderRecord | None] | None = None,
    ) -> Proposal:
        """Raises the first refusal. The result has the conditions that a commit must still meet."""
        programme = self._settings_of(order.programme) or _REMOVED
        proposal = Proposal(step, before, order, programme, stored, supposed)
        for rule in self._rules:
            if step in rule.steps:
                await rule.check(proposal)
        return proposal


def step_of(before: OrderRecord | None, after: OrderRecord) -> Step | None:
    """The step that a change amounts to. None if it must be recorded whatever the rules say."""
    if after.imported or (before and before.erased != after.erased):
        return None
    if (before or after).lacks_request:  # a provider has it already
        return None
    if before is None:
        return Step.PLACE
    step = None
    # A release may add fulfilments, but only by taking items from one that was held.
    for was, part in zip(before.parts, after.parts, strict=False):
        if part.send_state.phase not in (Phase.HELD, Phase.QUEUED):
            continue
        old, new = [i.sourcing for i in was.items], [i.sourcing for i in part.items]
        if was.send_state.on_hold:
            is_repriced = before.total != after.total and not _follows_a_purchase(before, after)
            has_moved = is_repriced or before.local_day != after.local_day
            if old != new or has_moved or not part.send_state.on_hold:
                return Step.RELEASE
        elif old != new:
            if replace(old[0], cost=new[0].cost) != new[0]:
                return Step.FAIL_OVER
            step = Step.REPRICE
    if step or (before.recipient, before.customer) == (after.recipient, after.customer):
        return step
    # A correction that a provider has taken was judged before it was sent there.
    live = [part for part in after.parts if not part.status.costs_nothing]
    return Step.CORRECT if live and all(part.provider_order_id is None for part in live) else None


def _follows_a_purchase(before: OrderRecord, after: OrderRecord) -> bool:
    """Whether a fulfilment takes the route or the price at which it was found to be bought."""
    return any(
        was.send_state.phase in (Phase.UNCONFIRMED, Phase.SETTLED)
        and [i.sourcing for i in was.items] != [i.sourcing for i in part.items]
        for was, part in zip(before.parts, after.parts, strict=False)
    )
