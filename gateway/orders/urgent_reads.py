"""The reads that go ahead of queued orders: a new order's codes, and a new lost reply.

Each has a queue of its own, so that it is not leased behind thousands of older reads. It is in
the ordinary queue too, a little later, where a gateway that knows only that one will find it.
"""

from collections.abc import Awaitable, Callable

from gateway.connections import Connection, Priority, prioritised
from gateway.ledger.records import Indexes, Job, QueueKind
from gateway.ledger.repository import Repository
from gateway.orders.model.records import FulfilmentRecord, LoadedPart, OrderRecord

# For this many seconds after an outcome becomes unknown, its look-ups are prompt.
NEW_FOR = 10.0
# And reads for codes, for this many after the purchase. A run whose codes are slow to come would
# otherwise spend most of the rate on asking for them.
CODES_FOR = 120.0
BULK_CODES_FOR = 3.0
# How much later the ordinary queue has it, so that the two do not both make the same read.
HEAD_START = 10.0

_ORDINARY = {QueueKind.CODES: QueueKind.WATCH, QueueKind.NEW_LOOKUP: QueueKind.LOOKUP}


def add_jobs(indexes: Indexes, order: OrderRecord, part: FulfilmentRecord) -> None:
    for queue, at in _due(order, part).items():
        indexes.due[Job(queue, part.provider, part.id)] = at
        indexes.due[Job(_ORDINARY[queue], part.provider, part.id)] = at + HEAD_START


async def run(
    repository: Repository[OrderRecord],
    queue: QueueKind,
    read: Callable[[Connection, list[LoadedPart]], Awaitable[None]],
    programme: str,
    connection: Connection,
    ids: list[str],
) -> None:
    """Handles due parts from the CODES or the NEW_LOOKUP queue, at PROMPT priority."""
    wanted = [
        (versioned, part)
        for versioned, part in await repository.load_parts(programme, ids)
        if part.provider == connection.name and queue in _due(versioned.record, part)
    ]
    # A gateway that does not know this queue leaves its entry behind when it does the work.
    if done := set(ids) - {part.id for _, part in wanted}:
        key = repository.keys.queue(programme, queue, connection.name)
        await repository.store.call("ZREM", key, *done)
    if wanted:
        with prioritised(Priority.PROMPT, programme):
            await read(connection, wanted)


async def is_under_way(
    repository: Repository[OrderRecord],
    queue: QueueKind,
    order: OrderRecord,
    part: FulfilmentRecord,
) -> bool:
    """For the ordinary queue: whether a read that has outlasted its head start is still leased."""
    if queue not in _due(order, part):
        return False
    key = repository.keys.queue(order.programme, queue, part.provider)
    return float(await repository.store.call("ZSCORE", key, part.id) or 0) > repository.store.now()


def _due(order: OrderRecord, part: FulfilmentRecord) -> dict[QueueKind, float]:
    due = {}
    if part.watch_at and part.placed_at and part.awaits_codes:
        prompt_for = BULK_CODES_FOR if order.bulk else CODES_FOR
        if part.watch_at < part.placed_at + prompt_for:
            due[QueueKind.CODES] = part.watch_at
    if part.lookup_at and part.unconfirmed_at and part.lookup_at < part.unconfirmed_at + NEW_FOR:
        due[QueueKind.NEW_LOOKUP] = part.lookup_at
    return due
