"""Spend reports, from the totals that each commit keeps."""

import asyncio
import re
from collections.abc import Iterable, Sequence
from datetime import date
from operator import add, neg

from gateway.ledger.postings import Dimension
from gateway.ledger.records import name_in
from gateway.lib.days import next_month
from gateway.orders.repository import OrderRepository, for_customer_hash
from schemas.finance import GROUPS, SpendQuery, SpendRow
from schemas.money import Money
from schemas.pages import MAX_PAGE_SIZE, Page, bad_cursor

# How many daily totals a page reads: enough for a full page of a month, and never so few from any
# month that one group's could outnumber them.
_READ_PER_GROUP, _LEAST_READ = 32, 1000

# For each value as it is stored, and each currency: the total, points, orders and top-ups.
Sums = dict[tuple[str, str], list[int]]


class Report:
    """One page of one report."""

    def __init__(self, orders: OrderRepository, programme: str, query: SpendQuery) -> None:
        self._orders = orders
        self._journal = orders.journal
        self._programme = programme
        self._query = query
        self._first, self._last = query.first or date.min, query.last or date.max

    async def page(self) -> Page[SpendRow]:
        group_by, after = self._query.group_by, self._after()
        months = await self._months()
        if group_by == "month":
            months = [month for month in months if f"{month:%Y-%m}" > (after or "")]
            sums: Sums = {}
            for month in months[: self._query.limit]:
                sums |= await self._overall([month], f"{month:%Y-%m}")
            more = len(months) > self._query.limit
            reached = f"{months[self._query.limit - 1]:%Y-%m}" if more else None
        else:
            sums, reached = await self._sums(months, self._dimension(), after, self._query.limit)
        if group_by not in GROUPS and after is None:
            # The empty value holds all that have the key, and the report wants all that lack it.
            having = [(key, list(map(neg, sums.pop(key)))) for key in list(sums) if not key[0]]
            _add_to(sums, [*having, *(await self._overall(months, "")).items()])
        cursor = None if reached is None else f"{group_by}:{reached}"
        return Page(await self._rows(sums), cursor)

    def _after(self) -> str | None:
        if self._query.cursor is None:
            return None
        group_by, colon, value = self._query.cursor.partition(":")
        if (group_by, colon) != (self._query.group_by, ":") or not re.fullmatch(r"[\w.-]*", value):
            raise bad_cursor()
        return value

    def _dimension(self) -> str:
        if (name := self._query.group_by) in GROUPS:
            return Dimension[name.upper()]
        return self._journal.labels.id_of_key(name).hex()

    async def _months(self) -> list[date]:
        months = []
        if span := await self._journal.span(self._programme):
            month = max(span[0], self._first).replace(day=1)
            while month <= min(span[1], self._last):
                months.append(month)
                month = next_month(month)
        return months

    async def _sums(
        self, months: Sequence[date], dimension: str, after: str | None, limit: int
    ) -> tuple[Sums, str | None]:
        """Of up to `limit` values that follow `after`. With them, the last, unless none follows."""
        most = max(_LEAST_READ, _READ_PER_GROUP * limit // max(len(months), 1))
        sums: Sums = {}
        values, cut_short = set(), []
        for month in months:
            totals = await self._journal.totals(
                self._programme, month, dimension, after=after, limit=most
            )
            if len(totals) == most:
                cut_short.append(totals[-1].value)
            values |= {total.value for total in totals}
            within = (t for t in totals if self._first <= month.replace(day=t.day) <= self._last)
            _add_to(sums, (((t.value, t.currency), t.figures) for t in within))
        # From the value at which any month's reading stopped, sums are not whole.
        whole = sorted(value for value in values if all(value < end for end in cut_short))
        shown = sorted({value for value, _ in sums}.intersection(whole))
        if len(shown) > limit:
            reached = shown[limit - 1]
        elif cut_short:
            reached = whole[-1]
        else:
            return sums, None
        return {key: figures for key, figures in sums.items() if key[0] <= reached}, reached

    async def _overall(self, months: Sequence[date], value: str) -> Sums:
        """All groups as one. Every entry has a client, and clients are few."""
        overall: Sums = {}
        after = None
        while True:
            sums, after = await self._sums(months, Dimension.CLIENT, after, MAX_PAGE_SIZE)
            _add_to(overall, (((value, currency), each) for (_, currency), each in sums.items()))
            if after is None:
                return overall

    async def _rows(self, sums: Sums) -> list[SpendRow]:
        names = await self._names(list({value for value, _ in sums if value}))
        # Those whose names have been erased join those that never had one.
        named: Sums = {}
        _add_to(named, (((names.get(value, ""), c), each) for (value, c), each in sums.items()))
        return [
            SpendRow(
                value=name or None,
                total=Money.from_minor_units(total, currency),
                points=points,
                orders=orders,
                top_ups=Money.from_minor_units(top_ups, currency),
            )
            for (name, currency), (total, points, orders, top_ups) in sorted(named.items())
            if total or points or orders
        ]

    async def _names(self, values: list[str]) -> dict[str, str]:
        """What each stored value stands for, where that is still known."""
        if self._query.group_by == "customer":
            return await self._customer_ids(values)
        if self._query.group_by == "provider":
            return {v: self._orders.store.names.to_current.connection(v) for v in values}
        if self._query.group_by in GROUPS:
            return {value: value for value in values}
        ids = {bytes.fromhex(self._dimension() + value): value for value in values}
        labels = await self._journal.labels.read(self._programme, ids)
        return {ids[label]: text for label, (_, text) in labels.items()}

    async def _customer_ids(self, hashes: list[str]) -> dict[str, str]:
        """From an order of each, so that an id is known for just as long as such an order is."""
        found = await asyncio.gather(
            *(
                self._orders.index.positions(self._programme, for_customer_hash(each), limit=1)
                for each in hashes
            )
        )
        keys = [name_in(position) for positions in found for position in positions]
        ids = (
            each.record.customer.id for each in await self._orders.load_many(self._programme, keys)
        )
        return {self._orders.customer_hash(each): each for each in ids if each}


def _add_to(sums: Sums, more: Iterable[tuple[tuple[str, str], list[int]]]) -> None:
    for key, figures in more:
        sums[key] = list(map(add, sums[key], figures)) if key in sums else figures
