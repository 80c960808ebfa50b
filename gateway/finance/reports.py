"""Spend reports, from the totals that each commit keeps."""

import asyncio
import re
from collections.abc import Iterable, Sequence
from datetime import date
from operator import add

from gateway.ledger.journal import DayTotal
from gateway.ledger.postings import Dimension
from gateway.ledger.records import name_in
from gateway.lib.days import ONE_DAY, next_month
from gateway.orders.repository import OrderRepository, for_customer_hash
from schemas.finance import GROUPS, SpendQuery, SpendRow
from schemas.money import Money
from schemas.pages import Page, bad_cursor

# How many of a month's daily totals are read at once. It must exceed what any one group has in a
# month, or paging could not get past that group.
_READ_AT_ONCE = 1000
# A page goes on reading until it is full, or has made about this many reads.
_MOST_READS = 8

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
        group_by, after, months = self._query.group_by, self._after(), await self._months()
        if group_by == "month":
            sums, reached = await self._by_month(months, after)
        elif group_by in GROUPS or after is not None:
            sums, reached = await self._by_value(months, after, {})
        else:
            lacking = await self._overall(months, "", lacking=self._dimension())
            sums, reached = await self._by_value(months, "", lacking)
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

    async def _by_month(self, months: Sequence[date], after: str | None) -> tuple[Sums, str | None]:
        """Returns a page's sums, and the last month in it if another page follows."""
        following = [month for month in months if f"{month:%Y-%m}" > (after or "")]
        shown = following[: self._query.limit]
        sums: Sums = {}
        for month in shown:
            sums |= await self._overall([month], f"{month:%Y-%m}")
        return sums, f"{shown[-1]:%Y-%m}" if shown != following else None

    async def _by_value(
        self, months: Sequence[date], after: str | None, sums: Sums
    ) -> tuple[Sums, str | None]:
        """Adds to `sums` until the page is full. Also returns the value to go on from, if any."""
        limit = self._query.limit
        for _ in range(0, _MOST_READS, len(months) or 1):
            some, after = await self._read(months, after)
            sums |= some
            values = sorted({value for value, _ in sums})
            if len(values) > limit:
                last = values[limit - 1]
                return {key: figures for key, figures in sums.items() if key[0] <= last}, last
            if after is None or len(values) == limit:
                break
        return sums, after

    async def _read(self, months: Sequence[date], after: str | None) -> tuple[Sums, str | None]:
        """Some values that follow `after`, each summed over all of the months."""
        sums: Sums = {}
        values, cut_short = set(), []
        for month in months:
            totals = await self._journal.totals(
                self._programme, month, self._dimension(), after=after, limit=_READ_AT_ONCE
            )
            if len(totals) == _READ_AT_ONCE:
                cut_short.append(totals[-1].value)
            values |= {total.value for total in totals}
            _add_to(sums, (((t.value, t.currency), t.figures) for t in self._within(month, totals)))
        if not cut_short:
            return sums, None
        # A month whose read was cut short leaves the sums incomplete from its last value on.
        end = min(cut_short)
        whole = {key: figures for key, figures in sums.items() if key[0] < end}
        return whole, max(value for value in values if value < end)

    async def _overall(
        self, months: Sequence[date], value: str, *, lacking: str | None = None
    ) -> Sums:
        """Sums every group into one total for each currency, keyed by `value`."""
        sums: Sums = {}
        for month in months:
            totals = await self._journal.overall(self._programme, month, lacking=lacking)
            _add_to(sums, (((value, t.currency), t.figures) for t in self._within(month, totals)))
        return {key: figures for key, figures in sums.items() if any(figures)}

    def _within(self, month: date, totals: Iterable[DayTotal]) -> Iterable[DayTotal]:
        first = max(self._first, month).day
        last = min(self._last, next_month(month) - ONE_DAY).day
        return (total for total in totals if first <= total.day <= last)

    async def _rows(self, sums: Sums) -> list[SpendRow]:
        names = await self._names(list({value for value, _ in sums if value}))
        # Groups whose names have been erased are merged into the group with no name.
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
            if total or points or orders or top_ups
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
        """Reads each customer's id from one of their orders, so erasing those hides the id."""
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
