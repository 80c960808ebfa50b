"""Idempotency: one key makes one record, and a repeat gets that record back."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

import msgspec

from gateway.ledger.records import UNKNOWN_REQUEST
from gateway.ledger.repository import Repository
from gateway.ledger.values import R, Tombstoned, Versioned
from gateway.lib.errors import ApiError, Conflict, Gone, Unavailable, Unprocessable
from gateway.store import Encryptor
from schemas.reading import Invalid

_VERSION = b"\x01"

_canonical = msgspec.json.Encoder(order="sorted").encode


def fingerprint(encryptor: Encryptor, *request: object) -> bytes:
    """A hash of the parsed request, so its spacing, key order and spelling make no difference.

    It is keyed, because a request has personal details and its fingerprint is kept for ever.
    """
    return _VERSION + encryptor.digest("fingerprint", _canonical(request))[:15]


@dataclass(frozen=True, slots=True)
class EarlierReading:
    """A request as an earlier release parsed it, to match the fingerprints stored then."""

    # Returns the request as parsed then, or None. It is called only if the fingerprints differ.
    read: Callable[[], object | None] = lambda: None
    # Set if today's rules refuse the request: it may then repeat an old one, but make nothing new.
    refusal: Invalid | None = None

    def matches(self, encryptor: Encryptor, recorded: bytes | None, *before: object) -> bool:
        """Whether `recorded` is this request's fingerprint, with `before` hashed ahead of it."""
        request = self.read()
        return request is not None and fingerprint(encryptor, *before, request) == recorded


NO_EARLIER_READING = EarlierReading()


def bought_before_restore(record_id: str, why: str) -> Conflict:
    return Conflict(
        "bought_before_restore",
        f"A provider has {record_id}, but the store was restored from an earlier backup, which "
        f"lacks its request. Do not use a new key. {why}",
    )


async def record_once(
    repository: Repository[R],
    programme: str,
    key: str,
    request: bytes,
    draft: Callable[[], Awaitable[R]],
    *,
    earlier: EarlierReading = NO_EARLIER_READING,
    kind: tuple[object, ...] = (),
    complete: Callable[[R, R, float], None] | None = None,
) -> tuple[Versioned[R], bool]:
    """Returns the key's record, and whether this call made it.

    A used key replays whatever `draft` raises, so a retry still gets its record after a
    delisting or a swap. Drafting first only saves a new request one trip to the store.
    `kind` is what the fingerprint hashed ahead of the request. `complete(draft, record, now)` edits
    a record that lacks its request.
    """
    try:
        if earlier.refusal:
            raise earlier.refusal
        record = await draft()
    except (ApiError, Invalid) as error:
        found = await repository.look_up(programme, key)
        if found is None:
            raise
        if (
            found.tombstone.sent_since
            if isinstance(found, Tombstoned)
            else found.record.lacks_request
        ):
            if isinstance(error, Unavailable):
                raise
            # That error alone would tell the caller that nothing was bought.
            raise bought_before_restore(repository.id_prefix + key, str(error)) from None
    else:
        found, created = await repository.create(record)
        if isinstance(found, Tombstoned) and (since := found.tombstone.sent_since):
            doubted = msgspec.msgpack.decode(msgspec.msgpack.encode(record), type=type(record))
            repository.presume_sent(doubted, since)
            repository.reroute(doubted, found.tombstone.sent_to)
            found, created = await repository.create(doubted, over=found)
        if created and isinstance(found, Versioned):
            return found, True
        if complete and isinstance(found, Versioned) and found.record.lacks_request:
            found = await repository.change(found, partial(complete, record))

    first = f"{repository.name} {repository.id_prefix}{key}"
    recorded = (found.record if isinstance(found, Versioned) else found.tombstone).fingerprint
    may_be_same = recorded in (request, UNKNOWN_REQUEST)
    if not may_be_same and not earlier.matches(repository.store.encryptor, recorded, *kind):
        raise Unprocessable(
            "idempotency_key_reused",
            f"This Idempotency-Key made {first}, from a different request. Use a new key.",
        )
    if isinstance(found, Tombstoned):
        raise Gone("record_expired", f"This key made {first}, which retention has since removed.")
    return found, False
