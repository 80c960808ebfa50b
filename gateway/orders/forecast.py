"""What the rules would say to a run of changes, none of which is committed."""

from collections import Counter
from collections.abc import Mapping

from gateway.ledger.rules import Limit
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.rules.rule import Step


class Forecast:
    """Judges one programme's orders in turn, each as if the changes allowed so far had been made.

    So rises in price that would each fit a limit, but not all together, are found. It only reads.
    """

    def __init__(self, repository: OrderRepository) -> None:
        self._repository = repository
        self._supposed: dict[str, OrderRecord | None] = {}
        # What those orders add to each stored spend counter.
        self._added: Counter[str] = Counter()

    def hide(self, order: OrderRecord) -> None:
        """Supposes that a stored order has not been placed."""
        self._supposed[order.key] = None
        self._added.subtract(self._spend(order))

    def show(self, order: OrderRecord) -> None:
        """Undoes `hide`, with no rule asked."""
        if self._supposed.pop(order.key, order) is None:
            self._added.update(self._spend(order))

    async def judge(self, step: Step, stored: OrderRecord, changed: OrderRecord) -> None:
        """Raises what committing the change would. To judge an order as new, hide it first."""
        repository, before = self._repository, None if step is Step.PLACE else stored
        proposal = await repository.admission.judge(
            step, before, changed, repository, self._supposed
        )
        if limits := proposal.conditions.limits:
            await self._add_spend(before, changed, limits)
        # To save memory, the stored order stands for one whose total is the same.
        if changed.total == stored.total:
            self._supposed.pop(stored.key, None)
        else:
            self._supposed[stored.key] = changed

    async def _add_spend(
        self, before: OrderRecord | None, changed: OrderRecord, limits: Mapping[str, Limit]
    ) -> None:
        """Does what a commit does with the counters: refuses a rise that passes a limit."""
        store, key = self._repository.store, self._repository.keys.spend(changed.programme)
        rises = Counter(self._spend(changed))
        rises.subtract(self._spend(before) if before else {})
        for counter, limit in limits.items():
            if rises[counter] > 0:
                spent = int(await store.call("HGET", key, counter) or 0) + self._added[counter]
                if spent + rises[counter] > limit.most:
                    raise limit.refusal(spent)
        self._added.update(rises)

    def _spend(self, order: OrderRecord) -> dict[str, int]:
        return dict(self._repository.indexes_for(order).spend)
