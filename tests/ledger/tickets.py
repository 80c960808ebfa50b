"""The smallest kind of record, so that the ledger is tested with no order or provider about."""

import msgspec

from gateway.events import stored_event
from gateway.ledger.records import Indexes, Part, Record
from gateway.ledger.repository import Repository
from gateway.ledger.rules import Conditions, Limit, Refusal
from gateway.ledger.send_state import SendState
from gateway.lib.ids import part_id

STAFF = "staff"


class Ticket(Record[Part], kw_only=True):
    label: str = "new"
    price: int = 0
    seat: str | None = None
    log: list[str] = []


class Labelled(msgspec.Struct):
    label: str


class TicketRepository(Repository[Ticket]):
    name = "ticket"
    id_prefix = "tkt_"
    part_prefix = "leg"
    record_type = Ticket
    # The most that all tickets together may cost.
    limit = None

    def check_for(self, before, after):
        async def check():
            limit = Limit(self.limit, lambda spent: Refusal("over", f"{spent} is spent"))
            return Conditions(limits={"total": limit})

        return check if self.limit else None

    def indexes_for(self, record):
        indexes = Indexes.of(record)
        indexes.entries.add(f"l {record.label} {record.key}")
        indexes.spend = {"total": record.price}
        indexes.locks = {record.seat} if record.seat else set()
        return indexes

    def before_commit(self, before, after, now):
        if before is None or before.label != after.label:
            return stored_event("ticket.labelled", Labelled(after.label))
        return None

    def presume_sent(self, record, since):
        record.parts[0].send_state.mark_unconfirmed(since)

    def draft(self, idempotency_key="k", *, fingerprint=b"request", legs=1, **fields):
        key, now = self.key_for(STAFF, idempotency_key), self.store.now()
        parts = [
            Part(
                id=part_id(self.part_prefix, key, at),
                provider="vendor",
                send_state=SendState(due_at=now, expires_at=now + 600),
            )
            for at in range(legs)
        ]
        shared = {"programme": STAFF, "client": "test", "created_at": now, "updated_at": now}
        return Ticket(key=key, fingerprint=fingerprint, parts=parts, **shared, **fields)

    async def add(self, idempotency_key="k", **fields):
        versioned, created = await self.create(self.draft(idempotency_key, **fields))
        assert created
        return versioned

    async def spent(self):
        return int(await self.store.call("HGET", self.keys.spend(STAFF), "total") or 0)


def setting(**fields):
    """An edit that sets these fields."""

    def edit(ticket, now):
        for name, value in fields.items():
            setattr(ticket, name, value)

    return edit
