"""The top-ups of an order's codes, as limits see them.

They are entries in the index of operations, so each comes and goes in its top-up's own commit.
An entry has the time and the amount, so a check reads no operations.
"""

from typing import NamedTuple

from gateway.ledger.index import IndexReader
from gateway.ledger.keys import LedgerKeys
from gateway.ledger.records import moment_in, sortable
from gateway.ledger.transaction import ReadSet
from gateway.orders.model.records import OrderRecord
from gateway.store import Store
from schemas.money import Money


class TopUp(NamedTuple):
    at: float
    amount: Money


def entry_for(order_id: str, operation_key: str, top_up: TopUp) -> str:
    amount = f"{top_up.amount.minor_units} {top_up.amount.currency}"
    return f"{_prefix(order_id)}{sortable(top_up.at)}{operation_key} {amount}"


async def read(store: Store, order: OrderRecord, read_set: ReadSet) -> list[TopUp]:
    keys, prefix = LedgerKeys(store, "operation"), _prefix(order.id)
    batches = IndexReader(store, keys).batches(order.programme, prefix)
    positions = [position async for batch in batches for position in batch]
    read_set.lists[keys.index(order.programme), prefix] = positions
    return [
        TopUp(moment_in(start), Money.from_minor_units(int(units), currency))
        for start, units, currency in map(str.split, positions)
    ]


def _prefix(order_id: str) -> str:
    return f"t {order_id} "
