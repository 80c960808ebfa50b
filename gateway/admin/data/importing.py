"""Taking in the orders that a provider had before the gateway came."""

from collections import defaultdict

import structlog
from msgspec.structs import replace

from gateway.admin.data.import_claims import REMOVED, ImportClaims
from gateway.catalogue import CatalogueService
from gateway.catalogue.pricing import ExactCost, Terms
from gateway.config import ProgrammeSettings
from gateway.connections import Connection, in_background
from gateway.ledger.records import QueueKind, as_datetime
from gateway.ledger.registry import Registry
from gateway.ledger.send_state import Phase, SendState
from gateway.ledger.values import Tombstoned
from gateway.lib.ids import key_in, part_id, programme_tag, record_key
from gateway.lib.tasks import in_batches
from gateway.orders.model.records import (
    FULFILMENT_PREFIX,
    NO_CURRENCY,
    FulfilmentRecord,
    ItemRecord,
    OrderRecord,
    Sourcing,
)
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking.feed_state import FeedStates
from gateway.orders.tracking.poller import apply_observation
from gateway.store import Script
from providers.listings import variant_id
from providers.matching import CLOCK_SLACK, findings
from providers.orders import ProviderLine, ProviderOrder, Search
from schemas.custody import ImportReport, ImportRequest
from schemas.features import Feature
from schemas.lifecycle import CodesState
from schemas.money import ZERO, Money
from schemas.requests import OrderOptions

_AT_ONCE = 100
# Seconds for which one rewind of the feed lasts. It is renewed when half is left.
_REWIND_FOR = 120

# A fulfilment moves back and forth between these queues, so they are read at one moment.
_UNSETTLED = (QueueKind.SEND, QueueKind.NEW_LOOKUP, QueueKind.LOOKUP)
_MEMBERS = Script("""#!lua flags=no-writes
return redis.call('ZUNION', #KEYS, unpack(KEYS))
""")

log = structlog.get_logger()


class Import:
    """One import of a connection's orders into a programme.

    Any number may run at once, because an order's key follows from the provider's id.
    """

    def __init__(
        self,
        request: ImportRequest,
        connection: Connection,
        settings: ProgrammeSettings,
        repository: OrderRepository,
        catalogues: CatalogueService,
        registry: Registry,
        *,
        by: str,
    ) -> None:
        connection.require(Feature.IMPORT_ORDERS)
        self._programme, self._since = request.programme, request.since
        self._connection = connection
        currency = settings.currency
        self._no_cost = Money.rounded(ZERO, currency) if currency else Money(ZERO, NO_CURRENCY)
        self._repository = repository
        self._catalogues = catalogues
        self._registry = registry
        self._by = by
        self._import_claims = ImportClaims(repository.store)
        self._feeds = FeedStates(repository.store)
        self._began = repository.store.now()
        self._rewound_until = 0.0
        self._report = ImportReport()

    async def run(self) -> ImportReport:
        met = set()
        with in_background():
            listing = self._connection.adapter.orders_since(self._since)
            async for batch in in_batches(listing, _AT_ONCE):
                # Read after the listing and before the index, so that no send slips between.
                sought = await self._sought()
                for seen in batch:
                    if seen.id not in met and (seen.created_at or self._since) >= self._since:
                        met.add(seen.id)
                        await self._consider(seen, sought)
        about = {"connection": self._connection.name, "programme": self._programme}
        log.info("orders_imported", count=self._report.imported, client=self._by, **about)
        return self._report

    async def _consider(self, listed: ProviderOrder, sought: list[Search]) -> None:
        name, report, taken_at = self._connection.name, self._report, self._began
        owner = await self._import_claims.of(name, listed.id)
        if owner not in (None, REMOVED, self._programme):
            report.in_other_programme += 1
            return
        if owner == REMOVED or await self._is_known(listed):
            report.known += 1
            return
        seen: ProviderOrder | None = listed
        # A feed has no more to show, and its read of one order may fetch the whole list again.
        if listed.partial and not self._connection.supports(Feature.ORDER_FEED):
            taken_at = self._repository.store.now()
            seen = await self._connection.adapter.read_order(listed.id, since=self._since)
            if seen and not seen.reference:  # the list may be all that shows it
                seen = replace(seen, reference=listed.reference)
        if seen is None or not seen.lines:
            report.unreadable.append(listed.id)
        elif seen.reference != listed.reference and await self._is_known(seen):
            report.known += 1
        elif any(each.candidates for each in findings(sought, [seen], slack=CLOCK_SLACK).values()):
            report.held_back.append(seen.id)
        elif not await self._import_claims.claim(name, seen.id, self._programme):
            report.in_other_programme += 1
        elif await self._create(seen, taken_at):
            report.imported += 1
        else:
            report.known += 1

    async def _create(self, seen: ProviderOrder, taken_at: float) -> bool:
        """Stores the order, first rewinding the feed to the start of this import.

        The feed may have passed a change since `taken_at`, with no order to apply it to. One rewind
        serves many orders, and takes effect even if this import dies.
        """
        now = self._repository.store.now()
        if now > self._rewound_until - _REWIND_FOR / 2:
            self._rewound_until = now + _REWIND_FOR
            name = self._connection.name
            await self._feeds.rewind(name, since=self._began, until=self._rewound_until)
        return (await self._repository.create(self._record(seen, taken_at)))[1]

    async def _is_known(self, seen: ProviderOrder) -> bool:
        programmes = self._registry.programmes
        if key := key_in(seen.reference or "", FULFILMENT_PREFIX):
            for programme in programmes:
                tagged = key.startswith(programme_tag(programme))
                found = await self._repository.look_up(programme, key) if tagged else None
                if found and not (isinstance(found, Tombstoned) and found.tombstone.unexplained):
                    return True
        prefix = self._repository.with_provider_order(self._connection.name, seen.id)
        return await self._repository.find_fulfilment(programmes, prefix) is not None

    async def _sought(self) -> list[Search]:
        """Fulfilments that this provider may have under an id that we have yet to learn."""
        repository, name, searches = self._repository, self._connection.name, []
        for programme in self._registry.programmes:
            queues = [repository.keys.queue(programme, each, name) for each in _UNSETTLED]
            members = await repository.store.run(_MEMBERS, queues, [], durable=False)
            ids = [each.decode() for each in members]
            searches += [
                Search(versioned.record.placement(part), as_datetime(part.send_state.first_sent_at))
                for versioned, part in await repository.load_parts(programme, ids)
                if part.send_state.first_sent_at
            ]
        return searches

    def _record(self, seen: ProviderOrder, taken_at: float) -> OrderRecord:
        name, now = self._connection.name, self._repository.store.now()
        key = record_key(self._programme, self._import_claims.digest(name, seen.id))
        made_at = seen.created_at.timestamp() if seen.created_at else now
        cost = seen.cost or self._no_cost
        fulfilment = FulfilmentRecord(
            id=part_id(FULFILMENT_PREFIX, key, 0),
            provider=name,
            send_state=SendState(phase=Phase.SETTLED, first_sent_at=self._since.timestamp()),
            items=self._items(seen, cost.currency),
            provider_order_id=seen.id,
            placed_at=made_at,
        )
        # Only the whole order's cost is stated, and no item's share is ever shown.
        fulfilment.items[0].cost = fulfilment.items[0].total = cost.amount
        order = OrderRecord(
            key=key,
            programme=self._programme,
            fingerprint=b"imported",
            client=self._by,
            created_at=made_at,
            updated_at=now,
            parts=[fulfilment],
            reference=seen.reference or None,
            customer=seen.customer,
            recipient=seen.recipient,
            options=OrderOptions(delivery_instructions=seen.delivery_instructions),
            terms=Terms(rates={}),
            cost=cost,
            total=cost,
            imported=True,
        )
        unstated = None if seen.cost else "the provider did not state the cost"
        order.note(None, now, type="created", code="imported", message=unstated, by=self._by)
        apply_observation(order, fulfilment, seen, self._connection, taken_at, now)
        return order

    def _items(self, seen: ProviderOrder, currency: str) -> list[ItemRecord]:
        name = self._connection.name
        rows_by_sku: defaultdict[str, list[ProviderLine]] = defaultdict(list)
        for row in seen.lines:
            rows_by_sku[row.sku].append(row)
        items = []
        for position, (sku, rows) in enumerate(rows_by_sku.items()):
            offer = self._catalogues.offer(name, sku)
            awaited = offer is not None and offer.codes is CodesState.PENDING
            sourcing = Sourcing(
                provider=name,
                variant=variant_id(name, sku),
                sku=sku,
                name=rows[0].name,
                codes=CodesState.PENDING if awaited else CodesState.NONE,
                cost=ExactCost(currency=currency, goods=ZERO),
            )
            quantity = sum(row.quantity or 1 for row in rows)
            items.append(ItemRecord(position=position, quantity=quantity, sourcing=sourcing))
        return items
