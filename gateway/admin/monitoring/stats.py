"""How things stand, for operators: the figures behind metrics, the console and provider health."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, datetime

from gateway.admin.review.service import Review
from gateway.catalogue import CatalogueService
from gateway.connections import Connections
from gateway.ledger.records import BacklogState, as_datetime, moment_in, open_at
from gateway.ledger.registry import SUPPLIERS, Registry
from gateway.lib.days import day_at
from gateway.orders.repository import AT_RISK, AWAITING_APPROVAL, OrderRepository, with_status
from gateway.orders.rules import spend_limits
from schemas.lifecycle import Status
from schemas.money import PLACES, Money
from schemas.programmes import ConnectionHealth


@dataclass(frozen=True, slots=True)
class Backlog:
    """A connection's open fulfilments. Times are epoch seconds."""

    queued: int
    unconfirmed: int
    placed: int
    oldest_queued_at: float | None
    oldest_unconfirmed_at: float | None
    held: int = 0
    # When the earliest held fulfilment is, or was, due to be released or to expire.
    first_hold_ends_at: float | None = None


@dataclass(frozen=True, slots=True)
class ProgrammeStats:
    by_status: dict[Status, int]
    # How many orders and operations wait for review.
    needs_review: int
    # For this day, this month and all time, in each currency that it has ever spent.
    spend: list[tuple[str, Money]]
    connections: dict[str, Backlog]
    # The part of `spend` that is for held orders.
    reserved: list[tuple[str, Money]]
    awaiting_approval: int
    at_risk: int


class Stats:
    """Gathers each programme's counts and spend, and each connection's health, from the store."""

    def __init__(
        self,
        repository: OrderRepository,
        review: Review,
        connections: Connections,
        catalogues: CatalogueService,
        registry: Registry,
    ) -> None:
        self._repository = repository
        self._review = review
        self._connections = connections
        self._catalogues = catalogues
        self._registry = registry

    async def programme(self, name: str) -> ProgrammeStats:
        counts = await asyncio.gather(
            *(self._repository.index.count(name, with_status(s)) for s in Status)
        )
        backlogs = {
            each: await self._backlog(name, each) for each in list(self._registry.connections)
        }
        count = self._repository.index.count
        return ProgrammeStats(
            by_status=dict(zip(Status, counts, strict=True)),
            needs_review=await self._review.count(name),
            spend=await self._spent(name, spend_limits.counters),
            reserved=await self._spent(name, spend_limits.reserved_counters),
            awaiting_approval=await count(name, AWAITING_APPROVAL),
            at_risk=await count(name, AT_RISK),
            connections={
                connection: backlog
                for connection, backlog in backlogs.items()
                if connection in self._connections or backlog != _NOTHING_OPEN
            },
        )

    async def suppliers_in_review(self) -> int:
        return await self._review.count(SUPPLIERS)

    async def connections(self) -> list[ConnectionHealth]:
        await self._connections.read_pauses()
        healths = []
        for name, catalogue in (await self._catalogues.status()).items():
            backlogs = await asyncio.gather(
                *(self._backlog(p, name) for p in self._registry.programmes)
            )
            if (connection := self._connections.get(name)) is None:
                continue
            health = ConnectionHealth(
                name=name,
                kind=connection.settings.kind,
                paused=self._connections.pause_of(name),
                breaker_open=connection.breaker_open,
                out_of_funds_since=connection.out_of_funds_since,
                queued=sum(each.queued for each in backlogs),
                unconfirmed=sum(each.unconfirmed for each in backlogs),
                held=sum(each.held for each in backlogs),
                placed=sum(each.placed for each in backlogs),
                oldest_queued_at=_earliest([each.oldest_queued_at for each in backlogs]),
                oldest_unconfirmed_at=_earliest([each.oldest_unconfirmed_at for each in backlogs]),
                catalogue=catalogue,
            )
            healths.append(health)
        return healths

    async def _backlog(self, programme: str, connection: str) -> Backlog:
        async def oldest(state: BacklogState) -> float | None:
            first = await self._repository.index.positions(
                programme, open_at(connection, state), limit=1
            )
            return moment_in(first[0]) if first else None

        counts = (
            self._repository.index.count(programme, open_at(connection, state))
            for state in BacklogState
        )
        queued, unconfirmed, placed, held = await asyncio.gather(*counts)
        return Backlog(
            queued,
            unconfirmed,
            placed,
            await oldest(BacklogState.QUEUED) if queued else None,
            await oldest(BacklogState.UNCONFIRMED) if unconfirmed else None,
            held,
            await oldest(BacklogState.HELD) if held else None,
        )

    async def _spent(
        self, programme: str, counters_of: Callable[[str, date], Mapping[str, str]]
    ) -> list[tuple[str, Money]]:
        store, key = self._repository.store, self._repository.keys.spend(programme)
        today = day_at(store.now(), self._repository.journal.time_zone_of(programme))
        every = {currency: counters_of(currency, today) for currency in PLACES}
        ever = await store.call("HMGET", key, *(counters["all"] for counters in every.values()))
        amounts = []
        for (currency, counters), total in zip(every.items(), ever, strict=True):
            if total is not None:
                units = await store.call("HMGET", key, *counters.values())
                amounts += [
                    (period, Money.from_minor_units(int(each or 0), currency))
                    for period, each in zip(counters, units, strict=True)
                ]
        return amounts


_NOTHING_OPEN = Backlog(0, 0, 0, None, None)


def _earliest(moments: list[float | None]) -> datetime | None:
    earliest = min(filter(None, moments), default=None)
    return as_datetime(earliest) if earliest else None
