"""After a restore: squaring the store with what the providers have made since the backup."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, TypeGuard

from msgspec.structs import replace

from gateway.admin.data.import_claims import ImportClaims
from gateway.admin.recovery.balances import BalanceReport
from gateway.admin.recovery.listing import list_since
from gateway.admin.recovery.rebuild import Rebuilder
from gateway.admin.recovery.restore_marker import KnownOrder, RestoreMarker
from gateway.config import Config
from gateway.connections import Connection, Connections
from gateway.ledger.records import Tombstone, as_datetime
from gateway.ledger.registry import Registry
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Tombstoned, Versioned
from gateway.lib.ids import key_in, programme_tag
from gateway.orders import restoring
from gateway.orders.model.records import (
    FULFILMENT_PREFIX,
    ORDER_PREFIX,
    FulfilmentRecord,
    OrderRecord,
)
from gateway.orders.recovered.rebuilding import Copy
from gateway.orders.service import OrderService
from gateway.orders.tracking.poller import apply_observation
from providers.calls import read_each
from providers.decoding import EntriesLeftOut
from providers.errors import ProviderError
from providers.orders import ProviderOrder
from providers.port import DAY
from schemas.features import Feature
from schemas.review import ReviewReason


class MatchKind(StrEnum):
    FOUND = "found"  # its order is in the store, and now knows of it
    RECOVERED = "recovered"  # its order was made after the backup, and has been rebuilt
    MISSING = "missing"  # its order is not known to be this store's; a replay would bring it back
    UNRECOGNISED = "unrecognised"  # it shows no reference of ours, so it cannot be rebuilt


class ProviderMatch(NamedTuple):
    kind: MatchKind
    connection: str
    provider_order_id: str
    order_id: str | None = None


@dataclass
class RestoreReport:
    """What a restore check found. It is shown to people, so connections have current names."""

    since: float
    # Provider orders that the store did not account for.
    matches: list[ProviderMatch] = field(default_factory=list)
    # Why each of these connections could not be listed in full.
    unlisted: dict[str, str] = field(default_factory=dict)
    # Why each of these listings, though it came without an error, may be incomplete.
    unproven: dict[str, str] = field(default_factory=dict)
    # The problems of connections that an operator has vouched for, which stop nothing.
    trusted: dict[str, str] = field(default_factory=dict)
    # Only the `restore` command reads vouchers' histories.
    balances: BalanceReport = field(default_factory=BalanceReport)

    @property
    def problems(self) -> list[str]:
        """What keeps every connection paused: a retry could buy again by another route."""
        return [
            *(f"{name} could not be listed: {why}." for name, why in self.unlisted.items()),
            *(f"{name}'s listing may be incomplete: {why}." for name, why in self.unproven.items()),
        ]


class RestoreCheck:
    """Lists what providers have made since a backup, and puts each of our orders on the books."""

    def __init__(
        self,
        orders: OrderService,
        connections: Connections,
        registry: Registry,
        config: Callable[[], Config],
    ) -> None:
        self._rebuilder = Rebuilder(orders.repository, config)
        self._lookalikes = orders.lookalikes
        self._repository = orders.repository
        self._feeds = orders.feeds
        self._connections = connections
        self._registry = registry

    async def run(self, restored: RestoreMarker, *, trust: Collection[str] = ()) -> RestoreReport:
        """Checks every connection. It buys nothing, and may be repeated, even while gateways run.

        What is now wrong with the listings of the connections in `trust` is excused from here on.
        """
        result, taken_at = RestoreReport(restored.since), self._repository.store.now()
        connections = list(self._connections.values())
        listings = await asyncio.gather(
            *(_listed(each, restored.newest.get(each.name), result) for each in connections)
        )
        # Gathered first: two connections may share an account, and so show the same order.
        ours: defaultdict[str, list[tuple[Connection, ProviderOrder]]] = defaultdict(list)
        for connection, listing in zip(connections, listings, strict=True):
            for seen in listing:
                key = key_in(seen.reference or "", FULFILMENT_PREFIX)
                if key and self._programmes_of(key):
                    ours[key].append((connection, seen))
                elif await self._is_unrecognised(connection, seen, restored.since):
                    match = ProviderMatch(MatchKind.UNRECOGNISED, connection.current_name, seen.id)
                    result.matches.append(match)
                    await self._lookalikes.add(connection.name, seen)
            if known := restored.newest.get(connection.name):
                await self._check_known(connection, listing, known, result)
            else:
                await self._check_unused(connection, listing, result)
        await read_each(lambda key: self._account_for(key, ours[key], result, taken_at), ours)
        await self._excuse(result, restored, trust)
        return result

    async def _check_known(
        self,
        connection: Connection,
        listing: list[ProviderOrder],
        known: KnownOrder,
        result: RestoreReport,
    ) -> None:
        """A listing with the known order's id is still in doubt if that is not the known order."""
        name = connection.current_name
        seen = next((each for each in listing if each.id == known.id), None)
        if seen is None or name in result.unlisted or name in result.unproven:
            return
        found = await self._repository.find_linked(self._registry.programmes, connection.name, seen)
        if not (found or (seen.reference and seen.reference == known.reference)):
            result.unproven[name] = f"its order {known.id} is not ours, as in another account"
            return
        # An imported order was not sent with a reference of ours.
        expected = found[1].id if found and not found[0].record.imported else known.reference
        unrecognised = sum(
            (match.kind, match.connection) == (MatchKind.UNRECOGNISED, name)
            for match in result.matches
        )
        if unrecognised and expected and seen.reference != expected:
            # Any of them may be ours, and would then be bought again by its caller's retry.
            why = f"it shows no references, and {unrecognised} of its orders may be ours"
            result.unproven[name] = why

    async def _check_unused(
        self, connection: Connection, listing: list[ProviderOrder], result: RestoreReport
    ) -> None:
        """With no known order, a listing is believed if the connection had never been used."""
        name, store = connection.current_name, self._repository.store
        if name in result.unlisted or name in result.unproven:
            return
        if any(key_in(seen.reference or "", FULFILMENT_PREFIX) for seen in listing):
            return
        if any((it.kind, it.connection) == (MatchKind.UNRECOGNISED, name) for it in result.matches):
            result.unproven[name] = "it shows no references, and its orders may be ours"
        elif await store.call("EXISTS", ImportClaims(store).key(connection.name)):
            # Retention has removed its orders.
            result.unproven[name] = "the backup holds no order of that provider's to check it by"

    def _programmes_of(self, key: str) -> list[str]:
        return [each for each in self._registry.programmes if key.startswith(programme_tag(each))]

    async def _is_unrecognised(
        self, connection: Connection, seen: ProviderOrder, since: float
    ) -> bool:
        if _predates(connection, seen, since):
            return False
        programmes = self._registry.programmes
        return not await self._repository.has_linked(programmes, connection.name, seen)

    async def _account_for(
        self,
        key: str,
        shown: list[tuple[Connection, ProviderOrder]],
        result: RestoreReport,
        taken_at: float,
    ) -> None:
        sent_to: defaultdict[str, list[str]] = defaultdict(list)
        for connection, seen in shown:
            sent_to[str(seen.reference)].append(connection.name)
        tombstone = Tombstone(sent_since=result.since, sent_to=dict(sent_to))
        found = [await self._protect(each, key, tombstone) for each in self._programmes_of(key)]
        copies = [Copy(connection, seen, taken_at) for connection, seen in shown]
        if len(found) == 1 and isinstance(stored := found[0], Versioned):
            if stored.record.lacks_request:
                found = [await self._rebuilder.extend(stored, copies)]
        elif (
            len(found) == 1 and _is_reserved(found[0]) and await self._is_lost(copies, result.since)
        ):
            (programme,) = self._programmes_of(key)
            found = [await self._rebuilder.rebuild(programme, key, found[0], copies)]
        versioned = next((each for each in found if isinstance(each, Versioned)), None)
        if versioned:
            marked = await self._mark_unconfirmed(versioned, tombstone.sent_to, result.since)
            for connection, seen in shown:
                await self._adopt(marked, connection, seen)
        elif not all(map(_is_reserved, found)):
            return  # retention removed it
        for connection, seen in shown:
            part = versioned.record.part(str(seen.reference)) if versioned else None
            kind = MatchKind.FOUND if versioned else MatchKind.MISSING
            is_news = part is None or part.provider_order_id != seen.id
            if is_news:
                await self._feeds.apply(connection, seen, taken_at)
            if versioned and versioned.record.lacks_request:
                kind, is_news = MatchKind.RECOVERED, True
            if is_news:
                result.matches.append(
                    ProviderMatch(kind, connection.current_name, seen.id, ORDER_PREFIX + key)
                )

    async def _is_lost(self, copies: list[Copy], since: float) -> bool:
        """False if another store made it: it is older than the backup, or this one imported it."""
        for connection, seen, _ in copies:
            imported = await ImportClaims(self._repository.store).of(connection.name, seen.id)
            if imported is not None or _predates(connection, seen, since):
                return False
        return True

    async def _protect(
        self, programme: str, key: str, tombstone: Tombstone
    ) -> Versioned[OrderRecord] | Tombstoned:
        """Reserves the key, unless it has an order or retention's tombstone, and returns that."""
        while True:
            found = await self._repository.look_up(programme, key)
            if isinstance(found, Versioned) or (found and not found.tombstone.sent_since):
                return found
            if found:
                earlier = found.tombstone
                since = min(filter(None, (earlier.sent_since, tombstone.sent_since)))
                tombstone = Tombstone(sent_since=since, sent_to=earlier.sent_to | tombstone.sent_to)
                if tombstone == earlier:
                    return found
            await self._repository.tombstone(programme, key, tombstone, over=found)

    async def _mark_unconfirmed(
        self, versioned: Versioned[OrderRecord], sent_to: dict[str, list[str]], since: float
    ) -> Versioned[OrderRecord]:
        def edit(order: OrderRecord, _: float) -> None:
            # A retry made it afresh before this ran. Any of its other parts may have been sent too.
            if any(part.id in sent_to and _is_fresh(part) for part in order.parts):
                self._repository.presume_sent(order, since)
            self._repository.reroute(order, sent_to)

        return await self._repository.change(versioned, edit)

    async def _adopt(
        self, versioned: Versioned[OrderRecord], connection: Connection, listed: ProviderOrder
    ) -> None:
        """Links an unconfirmed reward that was bought on a route which its record lacks.

        If the provider's order cannot be read, the case stays, and an operator can link it.
        """
        order, taken_at = versioned.record, self._repository.store.now()
        part = order.part(str(listed.reference))
        if part is None or not part.found_at or part.provider in part.found_at:
            return
        try:  # a listing may not show what was bought
            since = order.placed_no_earlier_than(part)
            read = await connection.adapter.read_order(listed.id, since=since) or listed
        except ProviderError:
            return
        seen = replace(read, reference=read.reference or listed.reference)

        def edit(record: OrderRecord, now: float) -> None:
            fulfilment = record.get_part(part.id)
            is_open = fulfilment.send_state.outcome_unknown
            if is_open and restoring.may_adopt(fulfilment, connection.name, seen):
                restoring.adopt(record, fulfilment, connection, seen, now)
                apply_observation(record, fulfilment, seen, connection, taken_at, now)

        await self._repository.change(versioned, edit)

    async def _excuse(
        self, result: RestoreReport, restored: RestoreMarker, trust: Collection[str]
    ) -> None:
        """Moves the problems of trusted connections to `result.trusted`, and remembers the trust.

        Trusting an unproven listing does not excuse a later failure to list at all.
        """
        stored = self._repository.store.names.to_stored.connection
        unlisted = restored.trusted_unlisted | {stored(n) for n in trust if n in result.unlisted}
        unproven = restored.trusted_unproven | {stored(n) for n in trust if n in result.unproven}
        unproven |= unlisted
        if trust:
            marker = replace(restored, trusted_unlisted=unlisted, trusted_unproven=unproven)
            await marker.save(self._repository.store)
        for problems, excused in ((result.unlisted, unlisted), (result.unproven, unproven)):
            for name in [each for each in problems if stored(each) in excused]:
                result.trusted[name] = problems.pop(name)


def _is_reserved(found: Versioned[OrderRecord] | Tombstoned) -> TypeGuard[Tombstoned]:
    return isinstance(found, Tombstoned) and bool(found.tombstone.sent_since)


def _predates(connection: Connection, seen: ProviderOrder, since: float) -> bool:
    """The listing may reach far behind the backup. A day allows for a provider's time zone."""
    earliest = as_datetime(since - connection.settings.poll_overlap - DAY)
    return seen.created_at is not None and seen.created_at < earliest


def _is_fresh(part: FulfilmentRecord) -> bool:
    if part.found_before_send:  # a poll got there first, and an operator may have decided since
        return ReviewReason.FOUND_BEFORE_SEND in part.flags
    return part.send_state.phase in (Phase.QUEUED, Phase.HELD)


async def _listed(
    connection: Connection, known: KnownOrder | None, result: RestoreReport
) -> list[ProviderOrder]:
    """Lists a connection's orders, noting any problem in `result`. A partial list is kept."""
    if not connection.supports(Feature.IMPORT_ORDERS):
        result.unlisted[connection.current_name] = "this provider cannot list its orders"
        return []
    listing = await list_since(
        connection, min(result.since, known.sent_at) if known else result.since
    )
    if isinstance(listing.error, EntriesLeftOut):
        result.unproven[connection.current_name] = str(listing.error)
    elif listing.error:
        result.unlisted[connection.current_name] = str(listing.error)
    elif known and known.id not in listing.orders:
        why = f"it does not show order {known.id}, which the backup holds"
        result.unproven[connection.current_name] = why
    return list(listing.orders.values())
