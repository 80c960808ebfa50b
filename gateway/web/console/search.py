"""Finds orders over all programmes by whatever an operator has in hand, from the indexes alone."""

from collections.abc import Sequence

import msgspec

from gateway.config.names import Name
from gateway.ledger.registry import Registry
from gateway.operations.repository import OperationRepository
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import EVERY, OrderRepository, with_status
from schemas.lifecycle import Status
from schemas.pages import Page
from schemas.text import Label

PAGE_SIZE = 25
# A search with both text and a status follows the text's index, and examines at most this many
# orders for each page.
MAX_EXAMINED = 200


class OrderSearch(msgspec.Struct, frozen=True, kw_only=True):
    text: Label | None = None
    status: Status | None = None
    programme: Name | None = None


class OrderFinder:
    """Runs the console's order search over every programme."""

    def __init__(
        self, orders: OrderRepository, operations: OperationRepository, registry: Registry
    ) -> None:
        self._orders = orders
        self._operations = operations
        self._registry = registry

    async def find(self, search: OrderSearch, after: str | None) -> Page[OrderRecord]:
        """A page of matches: any order that the text identifies outright, then newest first."""
        text = search.text
        programmes = [
            name for name in self._registry.programmes if search.programme in (None, name)
        ]
        if text:
            prefixes = [self._orders.with_reference(text), self._orders.for_customer(text)]
        else:
            prefixes = [with_status(search.status) if search.status else EVERY]
        limit = MAX_EXAMINED if text and search.status else PAGE_SIZE
        entries = await self._orders.index.merge(
            programmes, prefixes, after=after, limit=limit + 1, newest_first=True
        )
        loaded = await self._orders.load_entries(entries[:limit])
        orders = await self._identified(text, programmes) if text and not after else []
        orders += [versioned.record for versioned in loaded]
        matching = {order.id: order for order in orders if search.status in (None, order.status)}
        return Page(
            list(matching.values()), entries[limit - 1][0] if len(entries) > limit else None
        )

    async def _identified(self, text: str, programmes: Sequence[str]) -> list[OrderRecord]:
        operation = await self._operations.locate(text, programmes)
        ours = await self._orders.locate(
            (operation and operation.record.order_id) or text, programmes
        )
        orders = [ours.record] if ours else []
        # Two providers may well use the same number.
        for connection in list(self._registry.connections):
            if theirs := await self._orders.find_fulfilment(
                programmes, self._orders.with_provider_order(connection, text)
            ):
                orders.append(theirs[0].record)
        return orders
