"""The orders with an overdue code, or whose e-mail failed, from the index."""

import asyncio
from collections.abc import Iterable

from gateway.config import Config
from gateway.ledger.index import Entry
from gateway.ledger.records import is_position, sortable
from gateway.orders.repository import HANDOVER_FAILED, HANDOVER_WAITING, OrderRepository
from gateway.orders.views.order import order_view
from providers.port import DAY
from schemas.handover import HandoverQuery, HandoverState
from schemas.orders import Order
from schemas.pages import Page, bad_cursor


async def count(
    repository: OrderRepository, config: Config, programme: str, state: HandoverState
) -> int:
    prefix, end = _span(config, programme, state, repository.store.now())
    return await repository.index.count(programme, prefix, before=end)


async def page(
    repository: OrderRepository, config: Config, programmes: Iterable[str], query: HandoverQuery
) -> Page[Order]:
    """Oldest first, over all these programmes."""
    if query.cursor and not is_position(query.cursor):
        raise bad_cursor()

    async def listed(programme: str) -> list[Entry]:
        prefix, end = _span(config, programme, query.state, repository.store.now())
        positions = await repository.index.positions(
            programme, prefix, after=query.cursor, limit=query.limit + 1
        )
        return [Entry(each, programme) for each in positions if end is None or each < end]

    lists = await asyncio.gather(*map(listed, programmes))
    entries = sorted(entry for each in lists for entry in each)
    loaded = await repository.load_entries(entries[: query.limit])
    cursor = entries[query.limit - 1].position if len(entries) > query.limit else None
    return Page([order_view(versioned.record) for versioned in loaded], cursor)


def _span(
    config: Config, programme: str, state: HandoverState, now: float
) -> tuple[str, str | None]:
    """The index's prefix, and the position at which the list stops short."""
    if state is HandoverState.FAILED:
        return HANDOVER_FAILED, None
    settings = config.programmes.get(programme)
    return HANDOVER_WAITING, sortable(now - (settings.handover_overdue_after if settings else DAY))
