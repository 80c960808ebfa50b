"""A record or a tombstone as a stored value: a version token, a one-byte tag, and the content.

The token is random, and new with every commit. A commit names the one that it expects to replace.
"""

import os
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from gateway.ledger.records import Indexes, Record, Tombstone
from gateway.store import LATEST_FORMAT, Store, pack, unpack

R = TypeVar("R", bound=Record[Any])

TOKEN_SIZE = 8
# The token of a key that has no value.
ABSENT = b""

_HEADER_SIZE = TOKEN_SIZE + 1
_RECORD, _TOMBSTONE = b"r", b"t"


@dataclass(frozen=True, slots=True)
class Versioned(Generic[R]):
    """A record as it was stored at one moment. Never change it in place."""

    record: R
    token: bytes
    # Kept from the commit that wrote it, so that the next need not work them out again.
    indexes: Indexes | None = None


@dataclass(frozen=True, slots=True)
class Tombstoned:
    tombstone: Tombstone
    token: bytes


def token_of(value: bytes) -> bytes:
    return value[:TOKEN_SIZE]


def encode_tombstone(tombstone: Tombstone) -> bytes:
    return os.urandom(TOKEN_SIZE) + _TOMBSTONE + pack(tombstone)


class RecordCodec(Generic[R]):
    """Turns one kind of record into its encrypted stored value, and back."""

    def __init__(self, store: Store, kind: str, record_type: type[R]) -> None:
        self._store = store
        self._kind = kind
        self._record_type = record_type

    def encode(self, record: R) -> bytes:
        context = self._context(record.programme, record.key)
        # A record with a call still to make is soon rewritten, so is not worth compressing.
        is_brief = any(part.send_state.is_waiting for part in record.parts)
        packed = pack(record, LATEST_FORMAT, compress=not is_brief)
        encrypted = self._store.encryptor.encrypt(packed, context)
        return os.urandom(TOKEN_SIZE) + _RECORD + encrypted

    def decode(
        self, programme: str, key: str, value: bytes | None
    ) -> Versioned[R] | Tombstoned | None:
        if not value:
            return None
        content = value[_HEADER_SIZE:]
        if value.startswith(_TOMBSTONE, TOKEN_SIZE):
            return Tombstoned(unpack(content, Tombstone), token_of(value))
        packed = self._store.encryptor.decrypt(content, self._context(programme, key))
        return Versioned(unpack(packed, self._record_type), token_of(value))

    def reencrypt(self, programme: str, key: str, value: bytes) -> bytes | None:
        """The value under the current encryption key, with its token. None if it already is."""
        encryptor, context = self._store.encryptor, self._context(programme, key)
        header, content = value[:_HEADER_SIZE], value[_HEADER_SIZE:]
        if not header.endswith(_RECORD) or encryptor.is_current(content):
            return None
        return header + encryptor.encrypt(encryptor.decrypt(content, context), context)

    def _context(self, programme: str, key: str) -> str:
        """The encryption context. Never reword it, or stored records will not decrypt."""
        return f"{self._kind} {programme} {key}"
