"""Whose a listed order is. Connections of one kind may share an account, retired ones included."""

from datetime import datetime
from typing import NamedTuple

from gateway.admin.data.import_claims import REMOVED, ImportClaims
from gateway.ledger.records import BY_UPDATE, sortable
from gateway.ledger.registry import SUPPLIERS, Registry
from gateway.ledger.values import Tombstoned, Versioned
from gateway.lib.ids import key_in, programme_tag
from gateway.operations.repository import OperationRepository
from gateway.orders.model import identity
from gateway.orders.model.records import FULFILMENT_PREFIX, FulfilmentRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from providers.orders import ProviderOrder
from schemas.reconciliation import CaseState, Discrepancy, DiscrepancyKind


class Owner(NamedTuple):
    """A fulfilment, with its order as that was loaded."""

    versioned: Versioned[OrderRecord]
    part: FulfilmentRecord

    @property
    def order(self) -> OrderRecord:
        return self.versioned.record

    @property
    def first_sent_at(self) -> datetime:
        return self.order.placed_no_earlier_than(self.part)

    def is_shown_by(self, seen: ProviderOrder) -> bool:
        """Whether `seen`, which has the right id, is really ours: ids repeat between accounts."""
        return identity.difference(self.order, self.part, seen) is None

    def discrepancy(
        self,
        kind: DiscrepancyKind,
        provider_order_id: str,
        *,
        ours: str | None = None,
        theirs: str | None = None,
        detail: str | None = None,
        case: CaseState | None = None,
    ) -> Discrepancy:
        return Discrepancy(
            kind=kind,
            provider_order_id=provider_order_id,
            order_id=self.order.id,
            fulfilment_id=self.part.id,
            ours=ours or self.part.status.value,
            theirs=theirs,
            detail=detail,
            case=case,
        )


class Owners:
    """Finds the fulfilment that each order in a provider's list belongs to."""

    def __init__(
        self,
        connection: str,
        orders: OrderRepository,
        operations: OperationRepository,
        registry: Registry,
    ) -> None:
        self._orders = orders
        self._operations = operations
        self._registry = registry
        self._import_claims = ImportClaims(orders.store)
        kinds = registry.connections
        others = [name for name in kinds if name != connection and kinds[name] == kinds[connection]]
        self._connections = [connection, *others]
        self._sales: set[str] = set()

    async def load_sales(self, since: float) -> None:
        """Loads the ids of our own supplier sales, which are listed too but have no index."""
        async for versioned in self._operations.walk(SUPPLIERS, BY_UPDATE, after=sortable(since)):
            self._sales.update(
                step.supplier_order.id
                for step in versioned.record.parts
                if step.supplier_order and step.provider in self._connections
            )

    async def of(self, seen: ProviderOrder) -> Owner | None:
        """The fulfilment that `seen` names in its reference, or else the one linked to its id."""
        programmes, reference = self._registry.programmes, seen.reference or ""
        versioned = await self._orders.locate(reference, programmes)
        if versioned and (fulfilment := versioned.record.part(reference)):
            return Owner(versioned, fulfilment)
        for connection in self._connections:
            if found := await self._orders.find_linked(programmes, connection, seen):
                return Owner(*found)
        return None

    async def is_known_otherwise(self, seen: ProviderOrder) -> bool:
        """Whether it is a sale of ours, or an order that retention has removed."""
        if seen.id in self._sales:
            return True
        return REMOVED in [await self._import_claims.of(it, seen.id) for it in self._connections]

    async def explain(self, seen: ProviderOrder) -> str:
        """Says why an order has no owner, quoting its reference only if it has the form of ours."""
        key = key_in(seen.reference or "", FULFILMENT_PREFIX)
        if key is None:
            return "it has no reference of ours"
        for programme in self._registry.programmes:
            if key.startswith(programme_tag(programme)):
                found = await self._orders.look_up(programme, key)
                if isinstance(found, Tombstoned) and found.tombstone.unexplained:
                    continue
                if isinstance(found, Tombstoned) and found.tombstone.sent_since:
                    return "it was made after the restored backup, and its request is not repeated"
                if isinstance(found, Tombstoned):
                    return "it has the reference of an order that retention has removed"
        return f"its reference {seen.reference} is a gateway's, and this store has no such order"
