"""What an order rule is, and what it is given to judge."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Set
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol

from gateway.config import ProgrammeSettings
from gateway.ledger.rules import Conditions
from gateway.ledger.transaction import ReadSet
from gateway.ledger.values import Versioned
from gateway.orders.model.records import OrderRecord
from gateway.store import Store
from schemas.orders import Allowance


class Step(Enum):
    """A change to an order that is ours to refuse. What a provider has done is never one."""

    # A new order. Previews and `plan --replay` run this step without committing it.
    PLACE = auto()
    # A held order is priced and routed again, or its hold ends. The daily check and `plan` run
    # this step without committing it.
    RELEASE = auto()
    # Its recipient or customer is corrected.
    CORRECT = auto()
    # An unsent fulfilment moves to another route.
    FAIL_OVER = auto()
    # An unsent fulfilment takes its provider's new price.
    REPRICE = auto()


class StoredOrders(Protocol):
    """What rules may ask of the repository."""

    store: Store

    def with_reference(self, reference: str) -> str: ...

    def recovered_for(self, email: str, name: str | None = None) -> str: ...

    def recipient_of(self, order: OrderRecord) -> str | None: ...

    def walk(
        self, programme: str, prefix: str, *, read_set: ReadSet | None = None
    ) -> AsyncIterator[Versioned[OrderRecord]]: ...

    def rely_on(self, read: Versioned[OrderRecord], read_set: ReadSet) -> None: ...

    async def require_indexed(self, programme: str) -> None: ...


@dataclass(slots=True)
class Proposal:
    """An order as one step would leave it, for the rules to judge."""

    step: Step
    # None for a new order. What this has was accepted, and a rule must not take it away.
    before: OrderRecord | None
    order: OrderRecord
    programme: ProgrammeSettings
    stored: StoredOrders
    # Set in a forecast: by key, what stands in for a stored order. None hides that order.
    supposed: Mapping[str, OrderRecord | None] | None = None
    conditions: Conditions = field(default_factory=Conditions)
    # What the recipient has left before this order, for a preview to show.
    allowances: list[Allowance] = field(default_factory=list)

    async def others(self, prefix: str) -> list[Versioned[OrderRecord]]:
        """The orders under an index prefix, but for this one, oldest first.

        If that list changes before the commit, the rules run again.
        """
        order, supposed = self.order, self.supposed or {}
        listed = self.stored.walk(order.programme, prefix, read_set=self.conditions.read_set)
        return [
            Versioned(record, each.token)
            async for each in listed
            if each.record.key != order.key
            and (record := supposed.get(each.record.key, each.record))
        ]


@dataclass(frozen=True, slots=True)
class Rule:
    """A check that raises Refusal, and the steps at which it runs.

    At PLACE, where a caller is waiting, it may also raise Invalid or Unavailable.
    """

    check: Callable[[Proposal], Awaitable[None]]
    steps: Set[Step]
