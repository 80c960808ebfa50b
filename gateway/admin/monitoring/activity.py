"""The last hour of orders and provider calls, by the minute, over every worker and gateway.

Each process reads its own counters every few seconds, so a request does no extra work. It writes
its running totals for the minute under its own name, which is safe to do twice.
"""

import asyncio
import contextlib
import secrets
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import msgspec

from gateway.connections import Connections
from gateway.lib.tasks import repeat
from gateway.store import Script, Store, StoreUnavailable
from gateway.telemetry import metrics
from schemas.lifecycle import Status

MINUTES_KEPT = 60
FLUSH_SECONDS = 3
# A refusal is the provider working as it should, and a token is renewed without harm.
ERRORS = ("not_sent", "throttled", "unknown", "failed")

_SAVE = Script("""
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
redis.call('EXPIRE', KEYS[1], ARGV[3])
""")


class _Report(msgspec.Struct):
    """One process's share of one minute."""

    counts: dict[str, int] = {}
    # When each connection's breaker was last seen open.
    tripped: dict[str, float] = {}


@dataclass
class ActivityCounts:
    """What happened in a stretch of time."""

    counts: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, parts: Iterable["ActivityCounts"]) -> "ActivityCounts":
        return cls(sum((part.counts for part in parts), Counter()))

    def orders(self, status: Status) -> int:
        return self.counts[f"orders {status}"]

    def calls(self, connection: str) -> int:
        return self.counts[f"within {connection} +Inf"]

    def errors(self, connection: str) -> int:
        return sum(self.counts[f"calls {connection} {outcome}"] for outcome in ERRORS)

    def refusals(self, connection: str) -> int:
        return self.counts[f"calls {connection} refused"]

    def latency(self, connection: str, quantile: float = 0.95) -> float | None:
        """Seconds, estimated from the histogram's buckets as Prometheus would."""
        if not (rank := quantile * self.calls(connection)):
            return None
        low, below = 0.0, 0
        for high in map(float, metrics.CALL_BUCKETS):
            count = self.counts[f"within {connection} {high}"]
            if count >= rank:
                return low + (high - low) * (rank - below) / (count - below)
            low, below = high, count
        return low


@dataclass(frozen=True)
class History:
    # By the epoch second at which each starts, oldest first. The last is not over yet.
    minutes: dict[int, ActivityCounts]
    # The connections whose breaker is open in any process.
    tripped: set[str]

    def latest(self, minutes: int) -> ActivityCounts:
        return ActivityCounts.of(list(self.minutes.values())[-minutes:])


class Activity:
    """Saves this process's counts for each minute, and adds up those of every process."""

    def __init__(self, store: Store, connections: Connections) -> None:
        self._store = store
        self._connections = connections
        self._name = secrets.token_hex(8)
        self._counted = _counters()
        self._reports: dict[int, _Report] = {}
        self._unsaved: set[int] = set()
        self._flushing = asyncio.Lock()

    async def record(self) -> None:
        try:
            await repeat(self.flush, every=FLUSH_SECONDS)
        finally:
            with contextlib.suppress(StoreUnavailable, TimeoutError):
                await asyncio.wait_for(self.flush(), 1)

    async def flush(self) -> None:
        async with self._flushing:
            self._take_stock()
            for minute in sorted(self._unsaved):
                report = msgspec.json.encode(self._reports[minute])
                arguments = (self._name, report, 60 * (MINUTES_KEPT + 1))
                await self._store.run(_SAVE, [self._key(minute)], arguments, durable=False)
                self._unsaved.remove(minute)

    async def history(self, minutes: int) -> History:
        with contextlib.suppress(StoreUnavailable):  # a full store can still be read
            await self.flush()
        now = self._store.now()
        starts = [_minute_of(now) - 60 * back for back in reversed(range(minutes))]
        stored = await asyncio.gather(*(self._store.call("HVALS", self._key(s)) for s in starts))
        history = History({start: ActivityCounts() for start in starts}, set())
        for start, encoded in zip(starts, stored, strict=True):
            for report in (msgspec.json.decode(each, type=_Report) for each in encoded):
                history.minutes[start].counts.update(report.counts)
                history.tripped.update(
                    name for name, at in report.tripped.items() if now - at < 2 * FLUSH_SECONDS
                )
        return history

    def _take_stock(self) -> None:
        now, counted = self._store.now(), _counters()
        minute, added = _minute_of(now), counted - self._counted
        self._counted = counted
        tripped = {name: now for name, it in self._connections.items() if it.breaker_open}
        if added or tripped:
            earlier = self._reports.get(minute, _Report())
            self._reports[minute] = _Report(dict(added + Counter(earlier.counts)), tripped)
            self._unsaved.add(minute)
        for old in [each for each in self._reports if each <= minute - 60 * MINUTES_KEPT]:
            del self._reports[old]
            self._unsaved.discard(old)

    def _key(self, minute: int) -> str:
        return self._store.key("activity", str(minute))


def _minute_of(moment: float) -> int:
    return int(moment // 60 * 60)


def _counters() -> Counter[str]:
    """This process's totals since it started."""
    totals: Counter[str] = Counter()
    for metric, suffix, name in (
        (metrics.ORDER_STATUS_CHANGES, "_total", "orders {status}"),
        (metrics.PROVIDER_CALLS, "_total", "calls {connection} {outcome}"),
        (metrics.PROVIDER_SECONDS, "_bucket", "within {connection} {le}"),
    ):
        for family in metric.collect():
            for sample in family.samples:
                if sample.value and sample.name.endswith(suffix):
                    totals[name.format_map(sample.labels)] += int(sample.value)
    return totals
