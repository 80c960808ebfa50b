"""Putting the orders that were made since a backup back into the store."""

import contextlib
from collections import defaultdict
from collections.abc import Callable

from msgspec.structs import replace

from gateway.config import Config, ProgrammeSettings
from gateway.connections import Connection
from gateway.ledger.records import as_datetime
from gateway.ledger.values import Tombstoned, Versioned
from gateway.orders.model.records import OrderRecord, Recovery
from gateway.orders.recovered.rebuilding import Copy, add_copies, new_order
from gateway.orders.repository import OrderRepository
from gateway.orders.transitions import report_bought_elsewhere
from providers.errors import ProviderError
from schemas.lifecycle import roll_up


class Rebuilder:
    """Reads providers' copies of an order that the store lacks, and records the order from them."""

    def __init__(self, repository: OrderRepository, config: Callable[[], Config]) -> None:
        self._repository = repository
        self._config = config

    async def rebuild(
        self, programme: str, key: str, over: Tombstoned, listed: list[Copy]
    ) -> Versioned[OrderRecord] | Tombstoned:
        """Returns what the key now has, which is a replay's order if that got there first."""
        since, now = over.tombstone.sent_since or 0, self._repository.store.now()
        settings = self._settings_of(programme)
        recovery = Recovery(since=since, sent_to=over.tombstone.sent_to)
        order = new_order(programme, key, settings, recovery, now)
        self._edit(await self._read(order, listed), listed)(order, self._repository.store.now())
        return (await self._repository.create(order, over=over))[0]

    async def extend(
        self, versioned: Versioned[OrderRecord], listed: list[Copy]
    ) -> Versioned[OrderRecord]:
        """Adds what an earlier check could not list or read."""
        copies = await self._read(versioned.record, listed)
        return await self._repository.change(versioned, self._edit(copies, listed))

    def _edit(self, copies: list[Copy], listed: list[Copy]) -> Callable[[OrderRecord, float], None]:
        def edit(order: OrderRecord, now: float) -> None:
            add_copies(order, copies, self._settings_of(order.programme), self._repository, now)
            for copy in listed:
                part = order.part(str(copy.seen.reference))
                is_another = part and part.provider_order_id not in (None, copy.seen.id)
                if part and is_another and part.provider != copy.connection.name and _stands(copy):
                    report_bought_elsewhere(order, part, copy.connection.current_name, now)

        return edit

    async def _read(self, order: OrderRecord, listed: list[Copy]) -> list[Copy]:
        """One full copy for each fulfilment that the order lacks, or knows only in part."""
        providers = self._settings_of(order.programme).providers
        by_reference: defaultdict[str, list[Copy]] = defaultdict(list)
        for copy in listed:
            part = order.part(reference := str(copy.seen.reference))
            if part is None or (part.unknown and part.provider_order_id == copy.seen.id):
                by_reference[reference].append(copy)
        # A reward may have left a cancelled order on its first route. And connections that share
        # an account all show the same order, which belongs to the one that the programme uses.
        chosen = (
            max(copies, key=lambda it: (_stands(it), it.connection.name in providers))
            for _, copies in sorted(by_reference.items())
        )
        since = order.recovery.since if order.recovery else order.created_at
        return [await self._in_full(copy, since) for copy in chosen]

    async def _in_full(self, copy: Copy, since: float) -> Copy:
        """If the read fails, the listed copy is used, and polling brings the rest."""
        connection, listed, _ = copy
        if listed.partial or listed.cost is None:
            taken_at, start = self._repository.store.now(), _start(connection, since)
            with contextlib.suppress(ProviderError):
                read = await connection.adapter.read_order(listed.id, since=as_datetime(start))
                if read:  # the list may be all that shows the reference
                    return Copy(connection, replace(read, reference=listed.reference), taken_at)
        return copy

    def _settings_of(self, programme: str) -> ProgrammeSettings:
        """A programme that has been removed keeps its orders, with no markup or rates."""
        return self._config().programmes.get(programme) or ProgrammeSettings(providers=[])


def _start(connection: Connection, since: float) -> float:
    return since - connection.settings.poll_overlap


def _stands(copy: Copy) -> bool:
    statuses = [row.status for row in copy.seen.lines] or [copy.seen.status]
    return None in statuses or not roll_up(filter(None, statuses)).costs_nothing
