"""The reads that go ahead of queued orders: a new order's codes, and a new lost reply.

Each has a queue of its own, so that it is not leased behind thousands of older reads. Once it is
no longer new, the read moves to the ordinary queue.
"""

from collections.abc import Awaitable, Callable

from gateway.connections import Connection, Priority, prioritised
from gateway.ledger.records import Indexes, Job, QueueKind
from gateway.ledger.repository import Repository
from gateway.orders.model.records import FulfilmentRecord, LoadedPart, OrderRecord

# For this many seconds after an outcome becomes unknown, its look-ups are prompt.
NEW_FOR = 10.0
# Seconds after a purchase for which reads of its codes are prompt. A bulk order gets fewer, or a
# run whose codes are slow to come would spend most of the rate limit on asking for them.
CODES_FOR = 120.0
BULK_CODES_FOR = 3.0


def queues_of(order: OrderRecord, part: FulfilmentRecord) -> dict[QueueKind, float]:
    """The queues that have the part's next read and its next look-up, and when each is due."""
    due = {}
    if part.watch_at is not None:
        prompt_for = BULK_CODES_FOR if order.bulk else CODES_FOR
        is_new = part.placed_at and part.watch_at < part.placed_at + prompt_for
        due[QueueKind.CODES if is_new and part.awaits_codes else QueueKind.WATCH] = part.watch_at
    if part.lookup_at is not None:
        is_new = part.unconfirmed_at and part.lookup_at < part.unconfirmed_at + NEW_FOR
        due[QueueKind.NEW_LOOKUP if is_new else QueueKind.LOOKUP] = part.lookup_at
    return due


def add_jobs(indexes: Indexes, order: OrderRecord, part: FulfilmentRecord) -> None:
    # `Indexes.of` puts every look-up in the ordinary queue.
    indexes.due.pop(Job(QueueKind.LOOKUP, part.provider, part.id), None)
    for queue, at in queues_of(order, part).items():
        indexes.due[Job(queue, part.provider, part.id)] = at


async def run(
    repository: Repository[OrderRecord],
    queue: QueueKind,
    read: Callable[[Connection, list[LoadedPart]], Awaitable[None]],
    programme: str,
    connection: Connection,
    ids: list[str],
) -> None:
    """Works on one of the two urgent queues."""
    if parts := await load_due(repository, queue, programme, connection, ids):
        with prioritised(Priority.PROMPT, programme):
            await read(connection, parts)


async def load_due(
    repository: Repository[OrderRecord],
    queue: QueueKind,
    programme: str,
    connection: Connection,
    ids: list[str],
) -> list[LoadedPart]:
    """Loads the leased parts that belong in this queue, and puts the others where they belong.

    A store of format 1 has urgent reads in the ordinary queues, and one of format 2 in both.
    """
    parts = [
        (versioned, part)
        for versioned, part in await repository.load_parts(programme, ids)
        if part.provider == connection.name and queue in queues_of(versioned.record, part)
    ]
    for part_id in set(ids) - {part.id for _, part in parts}:
        await repository.requeue(programme, Job(queue, connection.name, part_id))
    return parts
