"""After a restore: squaring the store with what the providers have made since the backup."""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from gateway.bootstrap import Gateway
from gateway.connections import Connection
from gateway.ledger.records import Tombstone, as_datetime
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Tombstoned, Versioned
from gateway.lib.ids import key_in, programme_tag
from gateway.orders.records import FULFILMENT_PREFIX, ORDER_PREFIX, OrderRecord
from providers.errors import ProviderError
from providers.orders import ProviderOrder
from schemas.features import Feature


class MatchKind(StrEnum):
    FOUND = "found"  # its order is in the store, and now knows of it
    MISSING = "missing"  # its order was made after the backup; the caller's retry brings it back
    UNRECOGNISED = "unrecognised"  # it shows no reference of ours, so nothing protects it


class ProviderMatch(NamedTuple):
    kind: MatchKind
    connection: str
    provider_order_id: str
    order_id: str | None = None


@dataclass
class Reconciliation:
    since: float
    # Provider orders that the store did not account for.
    matches: list[ProviderMatch] = field(default_factory=list)
    # Why each of these connections could not be listed in full.
    unlisted: dict[str, str] = field(default_factory=dict)


async def reconcile(gateway: Gateway, since: float) -> Reconciliation:
    """Buys nothing, and may be repeated, even while gateways run."""
    result, taken_at = Reconciliation(since), gateway.store.now()
    repository, programmes = gateway.orders.repository, gateway.registry.programmes
    # Gathered first: two connections may share an account, and so show the same order.
    ours: defaultdict[str, list[tuple[Connection, ProviderOrder]]] = defaultdict(list)
    for name, connection in gateway.connections.items():
        for seen in await _listed(connection, result):
            key = key_in(seen.reference or "", FULFILMENT_PREFIX)
            if key and any(key.startswith(programme_tag(each)) for each in programmes):
                ours[key].append((connection, seen))
            elif not await repository.find_fulfilment(
                programmes, repository.with_provider_order(name, seen.id)
            ):
                result.matches.append(
                    ProviderMatch(MatchKind.UNRECOGNISED, connection.current_name, seen.id)
                )

    for key, shown in ours.items():
        sent_to: defaultdict[str, list[str]] = defaultdict(list)
        for connection, seen in shown:
            sent_to[str(seen.reference)].append(connection.name)
        tombstone = Tombstone(sent_since=since, sent_to=dict(sent_to))
        found = [
            await _protect(gateway, programme, key, tombstone)
            for programme in programmes
            if key.startswith(programme_tag(programme))
        ]
        versioned = next((each for each in found if isinstance(each, Versioned)), None)
        if versioned:
            await _mark_unconfirmed(gateway, versioned, tombstone.sent_to, since)
        elif any(isinstance(each, Tombstoned) for each in found):
            continue  # retention removed it
        for connection, seen in shown:
            part = versioned.record.part(str(seen.reference)) if versioned else None
            if part is None or part.provider_order_id != seen.id:
                await gateway.orders.feeds.apply(connection, seen, taken_at)
                kind = MatchKind.FOUND if versioned else MatchKind.MISSING
                result.matches.append(
                    ProviderMatch(kind, connection.current_name, seen.id, ORDER_PREFIX + key)
                )
    return result


async def _listed(connection: Connection, result: Reconciliation) -> list[ProviderOrder]:
    """What was listed before a failure still counts."""
    if not connection.supports(Feature.IMPORT_ORDERS):
        result.unlisted[connection.current_name] = "this provider cannot list its orders"
        return []
    adapter, orders = connection.adapter, {}
    start = as_datetime(result.since - connection.settings.poll_overlap)
    try:
        async for seen in adapter.orders_since(start):
            orders[seen.id] = seen
        for seen in [each for each in orders.values() if each.partial and not each.reference]:
            orders[seen.id] = await adapter.read_order(seen.id, since=start) or seen
    except ProviderError as error:
        result.unlisted[connection.current_name] = str(error)
    return list(orders.values())


async def _protect(
    gateway: Gateway, programme: str, key: str, tombstone: Tombstone
) -> Versioned[OrderRecord] | Tombstoned | None:
    """Stores the tombstone, unless the key has an order or has outlived one: that is returned."""
    repository = gateway.orders.repository
    while True:
        found = await repository.look_up(programme, key)
        if isinstance(found, Versioned) or (found and not found.tombstone.sent_since):
            return found
        if found:
            earlier = found.tombstone
            since = min(filter(None, (earlier.sent_since, tombstone.sent_since)))
            tombstone = Tombstone(sent_since=since, sent_to=earlier.sent_to | tombstone.sent_to)
        if await repository.tombstone(programme, key, tombstone, over=found):
            return None


async def _mark_unconfirmed(
    gateway: Gateway, versioned: Versioned[OrderRecord], sent_to: dict[str, list[str]], since: float
) -> None:
    repository = gateway.orders.repository

    def edit(order: OrderRecord, _: float) -> None:
        # A retry made it afresh before this ran. Any of its other parts may have been sent too.
        if any(
            part.id in sent_to and part.send_state.phase is Phase.QUEUED for part in order.parts
        ):
            repository.presume_sent(order, since)
        repository.reroute(order, sent_to)

    await repository.change(versioned, edit)
