"""Idempotency: one key makes one record, and a repeat gets that record back."""

from collections.abc import Awaitable, Callable, Mapping

import msgspec

from gateway.ledger.repository import Book, Buried, Held, R
from gateway.lib.errors import Conflict, Gone, Refusal, Unavailable, Unprocessable
from gateway.store import Vault
from schemas.reading import Invalid

_VERSION = b"\x01"

_canonical = msgspec.json.Encoder(order="sorted").encode


def fingerprint(vault: Vault, *request: object) -> bytes:
    """Of the request as read, so its spacing, key order and spelling make no difference.

    It is keyed, because a request holds personal details and its fingerprint is kept for ever.
    """
    return _VERSION + vault.digest("fingerprint", _canonical(request))[:15]


async def record_once(
    book: Book[R],
    programme: str,
    key: str,
    request: bytes,
    draft: Callable[[], Awaitable[R]],
    *,
    limits: Callable[[R], Mapping[str, int]] | None = None,
) -> tuple[Held[R], bool]:
    """Returns the key's record, and whether this call made it.

    A key that is taken outranks any objection from `draft`, so a retry still replays after a
    delisting or a swap. Drafting first only saves a new request one trip to the store.
    """
    try:
        record = await draft()
    except (Refusal, Invalid) as objection:
        found = await book.look_up(programme, key)
        if found is None:
            raise
        if isinstance(found, Buried) and found.tombstone.sent_since:
            if isinstance(objection, Unavailable):
                raise
            # The objection alone would tell the caller that nothing was bought.
            raise Conflict(
                "bought_before_restore",
                f"A provider has this key's {book.name}, but the store was restored from an "
                f"earlier backup and cannot record it again. Do not use a new key. {objection}",
            ) from None
    else:
        found, created = await book.create(record, limits=limits(record) if limits else None)
        if isinstance(found, Buried) and (since := found.tombstone.sent_since):
            book.presume_sent(record, since)
            book.reroute(record, found.tombstone.sent_to)
            found, created = await book.create(record, over=found)
        if created and isinstance(found, Held):
            return found, True

    first = f"{book.name} {book.id_prefix}{key}"
    if (found.record if isinstance(found, Held) else found.tombstone).fingerprint != request:
        raise Unprocessable(
            "idempotency_key_reused",
            f"This Idempotency-Key made {first}, from a different request. Use a new key.",
        )
    if isinstance(found, Buried):
        raise Gone("record_expired", f"This key made {first}, which retention has since removed.")
    return found, False
