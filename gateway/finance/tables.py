"""Reports and the journal as tables, for the command and the console. No I/O."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from schemas.finance import JournalEntry, SpendRow
from schemas.money import Money

_ENTRY_COLUMNS: dict[str, Callable[[JournalEntry], object]] = {
    "id": lambda entry: entry.id,
    "date": lambda entry: entry.date,
    "at": lambda entry: entry.at,
    "type": lambda entry: entry.type.value,
    "currency": lambda entry: entry.amount.currency,
    "amount": lambda entry: entry.amount.amount,
    "points": lambda entry: entry.points,
    "order_id": lambda entry: entry.order_id,
    "item_id": lambda entry: entry.item_id,
    "operation_id": lambda entry: entry.operation_id,
    "provider": lambda entry: entry.provider,
    "reward": lambda entry: entry.reward,
    "client": lambda entry: entry.client,
    "opening": lambda entry: entry.opening,
    "imported": lambda entry: entry.imported,
}


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[object]]


def merged(rows: Iterable[SpendRow]) -> list[SpendRow]:
    """Merges pages into one row for each value and currency, sorted with unnamed rows last."""
    sums: dict[tuple[bool, str, str], SpendRow] = {}
    for row in rows:
        key = (row.value is None, row.value or "", row.total.currency)
        sums[key] = _plus(sums[key], row) if key in sums else row
    return [sums[key] for key in sorted(sums)]


def totals_of(rows: Iterable[SpendRow]) -> list[Money]:
    """The sum of the rows in each currency."""
    sums: dict[str, Money] = {}
    for row in rows:
        currency = row.total.currency
        sums[currency] = _add(sums[currency], row.total) if currency in sums else row.total
    return [sums[currency] for currency in sorted(sums)]


def spend_table(group_by: str, rows: Iterable[SpendRow]) -> Table:
    name = "metadata.currency" if group_by == "currency" else group_by
    cells = (
        (r.value, r.total.currency, r.total.amount, r.points, r.orders, r.top_ups.amount)
        for r in rows
    )
    return Table("Spend", (name, "currency", "total", "points", "orders", "top_ups"), cells)


def journal_table(entries: Iterable[JournalEntry], metadata_keys: Sequence[str]) -> Table:
    """A row for each entry, with an extra column for each of `metadata_keys`."""
    cells = (
        [
            *(column(entry) for column in _ENTRY_COLUMNS.values()),
            *map(entry.metadata.get, metadata_keys),
        ]
        for entry in entries
    )
    return Table("Journal", [*_ENTRY_COLUMNS, *(f"metadata.{k}" for k in metadata_keys)], cells)


def _plus(one: SpendRow, other: SpendRow) -> SpendRow:
    return SpendRow(
        value=one.value,
        total=_add(one.total, other.total),
        points=one.points + other.points,
        orders=one.orders + other.orders,
        top_ups=_add(one.top_ups, other.top_ups),
    )


def _add(one: Money, other: Money) -> Money:
    return Money(one.amount + other.amount, one.currency)
