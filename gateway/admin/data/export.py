"""Orders as JSON Lines or CSV, a batch at a time. Codes are in neither."""

from collections.abc import AsyncIterator, Callable, Iterator, Sequence

import msgspec

from gateway.audit import AuditTrail
from gateway.ledger.index import BATCH_SIZE
from gateway.ledger.records import as_datetime, sortable
from gateway.lib.csv_files import csv_file, csv_lines
from gateway.lib.tasks import in_batches
from gateway.orders.model.lines import LineAmounts, sum_points
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.orders.repository import EVERY, OrderRepository
from gateway.orders.views.order import order_view
from schemas.audit import AuditAction
from schemas.custody import END_MARK, ExportQuery
from schemas.money import ZERO

MEDIA_TYPES = {"jsonl": "application/x-ndjson", "csv": "text/csv"}

# One row for each fulfilment, so that a column of amounts can be summed.
COLUMNS: dict[str, Callable[[OrderRecord, FulfilmentRecord], object]] = {
    "order_id": lambda order, _: order.id,
    "programme": lambda order, _: order.programme,
    "reference": lambda order, _: order.reference,
    "created_at": lambda order, _: as_datetime(order.created_at),
    "updated_at": lambda order, _: as_datetime(order.updated_at),
    "order_status": lambda order, _: order.status,
    "customer_id": lambda order, _: order.customer.id,
    "customer_name": lambda order, _: order.customer.name,
    "customer_email": lambda order, _: order.customer.email,
    "recipient_name": lambda order, _: order.recipient.name,
    "recipient_email": lambda order, _: order.recipient.email,
    "country": lambda order, _: order.recipient.destination,
    "fulfilment_id": lambda _, part: part.id,
    "provider": lambda _, part: part.provider,
    "provider_order_id": lambda _, part: part.provider_order_id,
    "status": lambda _, part: part.status,
    "payment_status": lambda _, part: part.payment_status,
    "reason": lambda _, part: part.reason and part.reason.code,
    "items": lambda _, part: ", ".join(f"{i.quantity} × {i.sourcing.name}" for i in part.items),
    "currency": lambda order, _: None if order.imported else order.total.currency,
    "cost": lambda order, part: None if order.imported else sum((i.cost for i in part.items), ZERO),
    "total": lambda order, p: None if order.imported else sum((i.total for i in p.items), ZERO),
    "provider_currency": lambda _, part: part.provider_cost and part.provider_cost.currency,
    "provider_cost": lambda _, part: part.provider_cost and part.provider_cost.amount,
    "needs_review": lambda _, part: bool(part.flags),
    "imported": lambda order, _: order.imported,
    "metadata": lambda order, _: (
        msgspec.json.encode(order.metadata).decode() if order.metadata else None
    ),
    "void_quantity": lambda _, part: sum(item.void_quantity for item in part.items),
    "products": lambda _, part: " ".join(filter(None, (i.sourcing.product for i in part.items))),
    "provider_order_number": lambda _, part: part.provider_order_number,
}
# Columns that follow COLUMNS, from the amounts of the fulfilment's items. An imported order leaves
# them empty.
AMOUNT_COLUMNS: dict[str, Callable[[list[LineAmounts]], object]] = {
    "points": lambda lines: sum_points(line.points for line in lines),
    "net_total": lambda lines: sum(line.net_total.amount for line in lines) if lines else None,
    "net_points": lambda lines: sum_points(line.net_points for line in lines),
}

_encoder = msgspec.json.Encoder()


async def begin_export(
    repository: OrderRepository,
    audit: AuditTrail,
    programmes: Sequence[str],
    query: ExportQuery,
    *,
    client: str,
) -> AsyncIterator[bytes]:
    """If the store is down this raises at once, while the caller can still be given a 503."""
    await audit.record(AuditAction.EXPORT, client, detail="orders", programme=query.programme)
    return _export(repository, programmes, query)


async def _export(
    repository: OrderRepository, programmes: Sequence[str], query: ExportQuery
) -> AsyncIterator[bytes]:
    """Programme by programme, oldest first."""
    encode = _as_csv if query.format == "csv" else _as_json_lines
    if query.format == "csv":
        yield csv_file([*COLUMNS, *AMOUNT_COLUMNS, "recipient_id", "recovered"], [])
    names = repository.store.names.to_current
    after = sortable(query.since.timestamp()) if query.since else None
    # The default bound lets an export end, however fast new orders come.
    until = query.until.timestamp() if query.until else repository.store.now() + 1
    for programme in programmes:
        orders = repository.walk(programme, EVERY, after=after, until=until)
        async for batch in in_batches(orders, BATCH_SIZE):
            yield encode([names.value(versioned.record) for versioned in batch])
    if query.end_mark:
        yield END_MARK


def _as_json_lines(orders: list[OrderRecord]) -> bytes:
    return _encoder.encode_lines([order_view(order) for order in orders])


def _as_csv(orders: list[OrderRecord]) -> bytes:
    return csv_lines(row for order in orders for row in _rows(order))


def _rows(order: OrderRecord) -> Iterator[list[object]]:
    amounts = order.lines()
    for part in order.parts:
        lines = [amounts[item.position] for item in part.items if amounts]
        yield [
            *(column(order, part) for column in COLUMNS.values()),
            *(column(lines) for column in AMOUNT_COLUMNS.values()),
            # Last, so that no earlier column moves.
            order.recipient.id,
            order.recovery is not None,
        ]
