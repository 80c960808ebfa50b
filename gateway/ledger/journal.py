"""Each programme's journal and its totals, as stored. These formats are stored data.

Both are sorted sets, ordered by the text of their members:

    journal  A position (the day, the microsecond and the record's key), a space, and a posting.
    totals   Month and dimension, value, currency and day, figures: `202603p gps GBP01 1050 0 1 0`.

A group's days lie together, so any period is read a page of groups at a time.
"""

from collections.abc import Callable
from datetime import date
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple, Self

import msgspec

from gateway.ledger.journal_steps import JOURNAL_STEPS
from gateway.ledger.labels import Labels
from gateway.ledger.postings import Charges, Dimension, Posting, posting_between, tallies
from gateway.ledger.records import Record
from gateway.ledger.transaction import Transaction
from gateway.lib.days import ONE_DAY, day_at, start_of
from gateway.store import Script, Store

_DAY_END, _STAMP_END, POSITION_SIZE = 8, 24, 48

_READ = Script("""#!lua flags=no-writes
return redis.call('ZRANGE', KEYS[1], ARGV[1], ARGV[2], 'BYLEX', 'LIMIT', 0, ARGV[3])
""")
# Reads several ranges atomically. The arguments are pairs of bounds.
_READ_RANGES = Script("""#!lua flags=no-writes
local found = {}
for at = 1, #ARGV, 2 do
  found[#found + 1] = redis.call('ZRANGE', KEYS[1], ARGV[at], ARGV[at + 1], 'BYLEX')
end
return found
""")
_DATE = Script("#!lua flags=allow-oom" + JOURNAL_STEPS + "steps.DATE(KEYS[1], unpack(ARGV))")
_TALLY = Script(
    JOURNAL_STEPS + "day = ARGV[1] "
    "for at = 2, #ARGV, 5 do steps.TALLY(KEYS[1], unpack(ARGV, at, at + 4)) end"
)

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Posting).decode


class Posted(NamedTuple):
    """A posting as the journal stores it, after its position."""

    member: bytes

    @property
    def position(self) -> str:
        return self.member[:POSITION_SIZE].decode()

    @property
    def day(self) -> date:
        return date.fromisoformat(self.member[:_DAY_END].decode())

    @property
    def at(self) -> float:
        return int(self.member[_DAY_END:_STAMP_END]) / 1e6

    @property
    def record_key(self) -> str:
        return self.member[_STAMP_END:POSITION_SIZE].decode()

    def posting(self) -> Posting:
        return _decode(self.member[POSITION_SIZE + 1 :])


class DayTotal(NamedTuple):
    """One group's figures on one day."""

    value: str
    currency: str
    day: int
    figures: list[int]

    @classmethod
    def of(cls, member: bytes) -> Self:
        _, value, when, *figures = member.decode().split(" ")
        return cls(value, when[:3], int(when[3:]), list(map(int, figures)))


def compact(day: date) -> str:
    """A day as YYYYMMDD, which is how a position in the journal starts."""
    return day.isoformat().replace("-", "")


class Journal:
    """Writes each programme's postings and daily totals, and reads them back for reports."""

    def __init__(self, store: Store, time_zone_of: Callable[[str], str]) -> None:
        self._store = store
        self.time_zone_of = time_zone_of
        self.labels = Labels(store)

    def key(self, programme: str) -> str:
        return self._store.tagged(programme, "journal")

    def state_key(self, programme: str) -> str:
        """A hash: the latest day and time given out, and how far opening entries have come."""
        return self._store.tagged(programme, "journal", "state")

    def post(
        self,
        transaction: Transaction,
        record: Record[Any],
        before: Charges | None,
        after: Charges | None,
        *,
        opening: bool,
    ) -> None:
        """Adds a change to its commit. `opening`: the record was stored without a journal."""
        programme, revision, client = record.programme, record.revision, record.client
        if opening and before:
            first = posting_between(None, before, revision=revision, client=client, opening=True)
            day = compact(day_at(record.created_at, self.time_zone_of(programme)))
            self._enter(
                transaction, record, first, "DATED", day, f"{record.created_at * 1e6:016.0f}"
            )
        if after and after != before:
            was = before
            if before and before.provisional and not after.provisional:
                # Taken out and entered again, so that reports count it under its client and labels.
                out = posting_between(
                    before, before._replace(by_item={}), revision=revision, client=""
                )
                self._enter(transaction, record, out, "DATE", *self._today(programme))
                was = None
            posting = posting_between(was, after, revision=revision, client=client)
            self._enter(transaction, record, posting, "DATE", *self._today(programme))
            self.labels.update(transaction, programme, was, after)

    async def close_past_days(self, programme: str) -> None:
        """Moves the journal on to today, so that no change of time zone can reopen a past day."""
        await self._store.run(_DATE, [self.state_key(programme)], self._today(programme))

    async def read(self, programme: str, *, start: str, end: str, limit: int) -> list[Posted]:
        """The postings whose positions start with `start`, `end`, or anything between.

        It reads only what store replicas have too, so that a failover cannot undo a cursor.
        """
        arguments = (f"[{start}", f"({end}~", limit)
        return list(map(Posted, await self._store.run(_READ, [self.key(programme)], arguments)))

    async def latest(self, programme: str, *, limit: int) -> list[Posted]:
        return list(map(Posted, await self._store.call("ZRANGE", self.key(programme), -limit, -1)))

    async def span(self, programme: str) -> tuple[date, date] | None:
        """The first and the last day that have entries."""
        ends = [await self._store.call("ZRANGE", self.key(programme), at, at) for at in (0, -1)]
        return (Posted(ends[0][0]).day, Posted(ends[1][0]).day) if all(ends) else None

    async def totals(
        self, programme: str, month: date, dimension: str, *, after: str | None, limit: int
    ) -> list[DayTotal]:
        """A month's daily totals in one dimension, in order of value, starting past `after`."""
        prefix = f"{compact(month)[:6]}{dimension} "
        start = f"[{prefix}" if after is None else f"[{prefix}{after} ~"
        span = (start, f"({prefix}~", "BYLEX", "LIMIT", 0, limit)
        members = await self._store.call("ZRANGE", self._totals_key(programme), *span)
        return list(map(DayTotal.of, members))

    async def overall(
        self, programme: str, month: date, *, lacking: str | None = None
    ) -> list[DayTotal]:
        """Totals that add up to a month's entries, or to those `lacking` a metadata key.

        The totals by client serve, since every entry has a client and clients are few. The totals
        of entries that have the key are returned negated.
        """
        start = compact(month)[:6]
        prefixes = [f"{start}{Dimension.CLIENT} ", *([f"{start}{lacking}  "] if lacking else [])]
        bounds = [bound for prefix in prefixes for bound in (f"[{prefix}", f"({prefix}~")]
        every, *having = await self._store.run(_READ_RANGES, [self._totals_key(programme)], bounds)
        taken = map(DayTotal.of, chain(*having))
        return [
            *map(DayTotal.of, every),
            *(total._replace(figures=[-each for each in total.figures]) for total in taken),
        ]

    async def restore(self, programme: str, posted: Posted, *, keep: bool) -> None:
        """Counts a posting that was copied from a backup into the totals, or else removes it."""
        if not keep:
            await self._store.write("ZREM", self.key(programme), posted.member)
        elif figures := _tally_arguments(posted.posting()):
            keys = [self._totals_key(programme)]
            await self._store.run(_TALLY, keys, [compact(posted.day), *figures])

    def _enter(
        self, transaction: Transaction, record: Record[Any], posting: Posting | None, *dating: str
    ) -> None:
        if posting:
            programme, (step, *when) = record.programme, dating
            transaction.write(step, self.state_key(programme), *when)
            transaction.write(
                "ENTER", self.key(programme), f"{record.key} ".encode() + _encode(posting)
            )
            transaction.write("TALLY", self._totals_key(programme), *_tally_arguments(posting))

    def _today(self, programme: str) -> tuple[str, str, str]:
        zone = self.time_zone_of(programme)
        return _date_arguments(day_at(self._store.now(), zone), zone)

    def _totals_key(self, programme: str) -> str:
        return self._store.tagged(programme, "journal", "totals")


@lru_cache(maxsize=256)
def _date_arguments(today: date, zone: str) -> tuple[str, str, str]:
    tomorrow = today + ONE_DAY
    return compact(today), f"{start_of(tomorrow, zone).timestamp():.0f}", compact(tomorrow)


def _tally_arguments(posting: Posting) -> list[str]:
    arguments: list[str] = []
    for group, figures in tallies(posting).items():
        arguments += (" ".join(group), *map(str, figures))
    return arguments
