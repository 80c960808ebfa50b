"""Cases as a list to send to a vendor: its own references, and no codes or personal details."""

from typing import Any

from gateway.admin.review.service import AnyRecord, Review, case_of
from gateway.audit import AuditTrail
from gateway.lib.csv_files import csv_file
from gateway.operations.records import OperationRecord
from gateway.orders.repository import OrderRepository
from schemas.audit import AuditAction
from schemas.review import CaseFilter

# `review decide --from` reads `case_id`, `attempts` and `provider_order_id` back.
COLUMNS = (
    "case_id",
    "connection",
    "kind",
    "reference",
    "provider_order_id",
    "first_sent_at",
    "attempts",
    "summary",
    "reasons",
    "provider_status",
    "candidates",
    "quoted_cost",
    "provider_cost",
    "cancel_asked_by",
)
HEADERS = {"Content-Disposition": 'attachment; filename="cases.csv"', "Cache-Control": "no-store"}


async def export_cases(
    review: Review, orders: OrderRepository, audit: AuditTrail, wanted: CaseFilter, *, client: str
) -> bytes:
    """Oldest first."""
    rows = []
    async for _, record, parts in review.waiting(wanted):
        for part in parts:
            case = orders.store.names.to_current.value(case_of(record, part))
            reference, provider_order_id = await _known_as(orders, record, part)
            rows.append(
                (
                    case.id,
                    case.provider,
                    case.kind,
                    reference,
                    case.provider_order_id or provider_order_id,
                    case.first_sent_at,
                    case.attempts,
                    case.summary,
                    " ".join(case.reasons),
                    case.provider_status,
                    " ".join(each.provider_order_id for each in case.candidates),
                    case.quoted_cost and str(case.quoted_cost),
                    case.provider_cost and str(case.provider_cost),
                    case.cancel_asked_by,
                )
            )
    await audit.record(AuditAction.EXPORT, client, detail="cases", connection=wanted.connection)
    return csv_file(COLUMNS, rows)


async def _known_as(
    orders: OrderRepository, record: AnyRecord, part: Any
) -> tuple[str | None, str | None]:
    """The reference that the vendor was sent, and its own id. An operation goes by its order's."""
    if not isinstance(record, OperationRecord):
        return part.provider_reference or part.id, part.provider_order_id
    fulfilment = None
    if record.sale:
        return record.sale.reference, None
    if record.order_id and record.code:
        issued = await orders.find_fulfilment([record.programme], orders.with_code(record.code))
        fulfilment = issued[1] if issued else None
    elif record.order_id and (order := await orders.locate(record.order_id, [record.programme])):
        fulfilment = order.record.part(part.fulfilment_id)
    if fulfilment is None:
        return None, None
    return fulfilment.provider_reference or fulfilment.id, fulfilment.provider_order_id
