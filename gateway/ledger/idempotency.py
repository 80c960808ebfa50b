"""Idempotency: one key makes one record, and a repeat gets that record back."""

from collections.abc import Awaitable, Callable, Mapping

import msgspec

from gateway.ledger.repository import Repository
from gateway.ledger.values import R, Tombstoned, Versioned
from gateway.lib.errors import ApiError, Conflict, Gone, Unavailable, Unprocessable
from gateway.store import Encryptor
from schemas.reading import Invalid

_VERSION = b"\x01"

_canonical = msgspec.json.Encoder(order="sorted").encode


def fingerprint(encryptor: Encryptor, *request: object) -> bytes:
    """Of the request as read, so its spacing, key order and spelling make no difference.

    It is keyed, because a request holds personal details and its fingerprint is kept for ever.
    """
    return _VERSION + encryptor.digest("fingerprint", _canonical(request))[:15]


async def record_once(
    repository: Repository[R],
    programme: str,
    key: str,
    request: bytes,
    draft: Callable[[], Awaitable[R]],
    *,
    limits: Callable[[R], Mapping[str, int]] | None = None,
) -> tuple[Versioned[R], bool]:
    """Returns the key's record, and whether this call made it.

    A used key replays whatever `draft` raises, so a retry still gets its record after a
    delisting or a swap. Drafting first only saves a new request one trip to the store.
    """
    try:
        record = await draft()
    except (ApiError, Invalid) as error:
        found = await repository.look_up(programme, key)
        if found is None:
            raise
        if isinstance(found, Tombstoned) and found.tombstone.sent_since:
            if isinstance(error, Unavailable):
                raise
            # That error alone would tell the caller that nothing was bought.
            raise Conflict(
                "bought_before_restore",
                f"A provider has this key's {repository.name}, but the store was restored from an "
                f"earlier backup and cannot record it again. Do not use a new key. {error}",
            ) from None
    else:
        found, created = await repository.create(record, limits=limits(record) if limits else None)
        if isinstance(found, Tombstoned) and (since := found.tombstone.sent_since):
            repository.presume_sent(record, since)
            repository.reroute(record, found.tombstone.sent_to)
            found, created = await repository.create(record, over=found)
        if created and isinstance(found, Versioned):
            return found, True

    first = f"{repository.name} {repository.id_prefix}{key}"
    if (found.record if isinstance(found, Versioned) else found.tombstone).fingerprint != request:
        raise Unprocessable(
            "idempotency_key_reused",
            f"This Idempotency-Key made {first}, from a different request. Use a new key.",
        )
    if isinstance(found, Tombstoned):
        raise Gone("record_expired", f"This key made {first}, which retention has since removed.")
    return found, False
