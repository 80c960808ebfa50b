"""Lists of orders, from the index. Nothing here depends on how many are stored."""

from gateway.ledger.records import (
    BY_UPDATE,
    IN_REVIEW,
    as_datetime,
    is_position,
    name_in,
    sortable,
)
from gateway.lib.folding import identity
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import (
    AT_RISK,
    AWAITING_APPROVAL,
    EVERY,
    OrderRepository,
    with_status,
)
from gateway.orders.views.order import order_view
from schemas.orders import Order, OrderQuery
from schemas.pages import Page, bad_cursor
from schemas.text import email_spellings

# One index leads, and any other filter is applied to what it yields. Past this many orders, the
# page is returned short, with a cursor.
MOST_EXAMINED = 1000
# How far back the orders with one reference are searched for one that did not fail.
_MOST_ATTEMPTS = 20


async def list_orders(
    repository: OrderRepository, programme: str, query: OrderQuery
) -> Page[Order]:
    emails = email_spellings(query.recipient_email) if query.recipient_email else set()
    prefixes = _leading_index(repository, query, emails)
    prefix = prefixes[0]
    after = query.cursor and _position(query.cursor, prefix)
    if prefix == BY_UPDATE and query.updated_since and not after:
        after = sortable(query.updated_since.timestamp() - 0.001)
    # Every other index is in order of creation, newest first.
    earliest = ""
    if prefix != BY_UPDATE:
        if query.created_before and not after:
            after = sortable(query.created_before.timestamp() + 0.002)
        if query.created_since:
            earliest = sortable(query.created_since.timestamp() - 0.001)

    found: list[Order] = []
    examined = 0
    while True:
        positions = []
        for each in prefixes:
            positions += await repository.index.positions(
                programme, each, after=after, limit=query.limit + 1, newest_first=each != BY_UPDATE
            )
        positions = sorted(positions, reverse=prefix != BY_UPDATE)[: query.limit + 1]
        positions = [position for position in positions if position >= earliest]
        loaded = await repository.load_many(
            programme, [name_in(p) for p in positions[: query.limit]]
        )
        records = {versioned.record.key: versioned.record for versioned in loaded}
        for at, position in enumerate(positions[: query.limit], start=1):
            after = position
            if (order := records.get(name_in(position))) and _matches(order, query, emails):
                found.append(order_view(order))
            if at == len(positions):
                return Page(found)
            if len(found) == query.limit or examined + at >= MOST_EXAMINED:
                return Page(found, prefix[0] + position)
        if not positions:
            return Page(found)
        examined += query.limit


async def latest_with_reference(
    repository: OrderRepository, programme: str, reference: str | None
) -> str | None:
    """The id of the latest order with this reference on which money is spent.

    The index has a hash of the exact text, so each usual letter case is asked for.
    """
    if reference is None:
        return None
    cases = (str, str.lower, str.upper, str.capitalize, str.title)
    positions = []
    for spelling in {case(reference) for case in cases}:
        positions += await repository.index.positions(
            programme, repository.with_reference(spelling), limit=_MOST_ATTEMPTS, newest_first=True
        )
    keys = [name_in(position) for position in sorted(positions, reverse=True)]
    loaded = await repository.load_many(programme, keys)
    return next((each.record.id for each in loaded if not each.record.status.costs_nothing), None)


def _leading_index(repository: OrderRepository, query: OrderQuery, emails: set[str]) -> list[str]:
    """The index prefix that best narrows the query, or one for each spelling of an address."""
    if query.reference:
        return [repository.with_reference(query.reference)]
    if query.customer:
        return [repository.for_customer(query.customer)]
    if emails:
        return [repository.for_recipient(email) for email in emails]
    if query.batch:
        return [repository.in_batch(query.batch)]
    if query.needs_review:
        return [IN_REVIEW]
    if query.awaiting_approval:
        return [AWAITING_APPROVAL]
    if query.at_risk:
        return [AT_RISK]
    if query.updated_since:
        return [BY_UPDATE]
    return [with_status(query.status) if query.status else EVERY]


def _position(cursor: str, prefix: str) -> str:
    if cursor[0] != prefix[0] or not is_position(cursor[1:]):
        raise bad_cursor()
    return cursor[1:]


def _matches(order: OrderRecord, query: OrderQuery, emails: set[str]) -> bool:
    created_at = as_datetime(order.created_at)
    return (
        query.status in (None, order.status)
        and query.reference in (None, order.reference)
        and query.customer in (None, order.customer.id)
        and (not query.batch or identity(query.batch) == identity(order.batch or ""))
        and query.needs_review in (None, order.needs_review)
        and query.awaiting_approval in (None, order.awaits_approval)
        and query.at_risk in (None, order.is_at_risk)
        and (query.updated_since is None or as_datetime(order.updated_at) >= query.updated_since)
        and (query.created_since is None or created_at >= query.created_since)
        and (query.created_before is None or created_at < query.created_before)
        and query.provider in (None, *(part.provider for part in order.parts))
        and (not emails or (order.recipient.email or "").lower() in emails)
    )
