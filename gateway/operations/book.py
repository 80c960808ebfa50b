"""The book of operations: how one is indexed, locked and scheduled."""

import structlog

from gateway.ledger.book import Book
from gateway.ledger.guard import Phase
from gateway.ledger.records import RESTORED, Filing, Stage, open_at, sortable
from gateway.operations.records import OPERATION_PREFIX, STEP_PREFIX, OperationRecord

log = structlog.get_logger()


def on_order(order_id: str) -> str:
    """A prefix of the index, followed by a time and the operation's key."""
    return f"f {order_id} "


class OperationBook(Book[OperationRecord]):
    name = "operation"
    id_prefix = OPERATION_PREFIX
    part_prefix = STEP_PREFIX
    record_type = OperationRecord

    def file(self, record: OperationRecord) -> Filing:
        filing, created = Filing.of(record), sortable(record.created_at)
        if record.order_id:
            filing.entries.add(on_order(record.order_id) + created + record.key)
        for step in record.parts:
            if step.guard.phase is not Phase.SETTLED:
                stage = Stage.UNCONFIRMED if step.guard.in_doubt else Stage.QUEUED
                filing.entries.add(open_at(step.provider, stage) + created + step.id)
                filing.locks.add(step.lock)
        return filing

    def revise(self, before: OperationRecord | None, after: OperationRecord, now: float) -> None:
        if before and before.view() != after.view():
            after.updated_at = max(now, before.updated_at)

    def presume_sent(self, record: OperationRecord, since: float) -> None:
        for step in record.parts:
            if step.guard.presume_sent(since):
                step.doubt(RESTORED, self.store.now())

    def committed(self, before: OperationRecord | None, after: OperationRecord) -> None:
        about = {"operation_id": after.id, "order_id": after.order_id, "kind": after.kind}
        if after.status is not (before.status if before else None):
            log.info("operation_status", status=after.status, **about)
        if after.needs_review and not (before and before.needs_review):
            log.warning("needs_review", **about)
