"""Orders as a release without a journal left them."""

from msgspec.structs import replace

from gateway.ledger.journal_backfill import JournalBackfill
from gateway.ledger.raw import RawRecords


async def store_as_released(world, order, count=1, edit=lambda record: None):
    """Copies of an order, as a release without a journal stored them. Returns their ids."""
    repository, ids = world.gateway.orders.repository, []
    original = (await repository.get("staff", order["id"])).record
    for number in range(count):
        key = repository.key_for("staff", f"released-{number}")
        record = repository.codec.decode("staff", original.key, repository.codec.encode(original))
        record = replace(record.record, key=key, journaled=False)
        for part in record.parts:
            part.id, part.watch_at = part.id.replace(original.key, key), None
            part.provider_order_id = f"old-{part.id}"
        edit(record)
        await RawRecords(repository).import_raw("staff", key, repository.codec.encode(record))
        ids.append(record.id)
    return ids


async def unopened(world):
    """Forgets that the backfill was done. Returns what makes another gateway's."""
    gateway = world.gateway
    await gateway.finance.backfill.complete("staff")
    await gateway.store.write("DEL", gateway.finance.journal.state_key("staff"))
    return lambda: JournalBackfill(gateway.store, gateway.finance.journal, gateway.repositories)
