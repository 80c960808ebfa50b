"""Fetching every order that a provider has made since some time."""

from dataclasses import dataclass, field

from gateway.connections import Connection
from gateway.ledger.records import as_datetime
from providers.decoding import requiring_whole_lists
from providers.errors import ProviderError
from providers.orders import ProviderOrder


@dataclass
class Listing:
    """A provider's orders by id. If `error` is set, these are the ones that came before it."""

    orders: dict[str, ProviderOrder] = field(default_factory=dict)
    error: ProviderError | None = None


async def list_since(connection: Connection, since: float) -> Listing:
    """Each order comes with its reference, if the provider shows one at all."""
    adapter, listing = connection.adapter, Listing()
    orders, start = listing.orders, as_datetime(since - connection.settings.poll_overlap)
    try:
        with requiring_whole_lists():
            async for seen in adapter.all_orders_since(start):
                orders[seen.id] = seen
            for seen in [each for each in orders.values() if each.partial and not each.reference]:
                orders[seen.id] = await adapter.read_order(seen.id, since=start) or seen
    except ProviderError as error:
        listing.error = error
    return listing
