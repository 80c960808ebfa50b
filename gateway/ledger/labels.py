"""The text of orders' metadata. The journal has only a label's id, which is a keyed hash.

Kept apart, the text can be encrypted again or erased while no entry changes.
"""

from collections.abc import Iterable, Mapping

import msgspec

from gateway.ledger.postings import LABEL_KEY_SIZE, Charges
from gateway.ledger.transaction import Transaction
from gateway.store import Script, Store

# In place of the customer's hash, once a second customer has used the label.
_SHARED = bytes(10)

_REPLACE = Script("""#!lua flags=allow-oom
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
end
""")


class Labels:
    """Keeps the encrypted text of each metadata key and value, under its id in the journal."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def key(self, programme: str) -> str:
        return self._store.tagged(programme, "journal", "labels")

    def id_of_key(self, key: str) -> bytes:
        """The start of the id of each label with this key."""
        return self._store.encryptor.digest("metadata key", key)[:LABEL_KEY_SIZE]

    def of(self, metadata: Mapping[str, str]) -> dict[bytes, tuple[str, str] | None]:
        digest = self._store.encryptor.digest
        return {
            self.id_of_key(key) + digest("metadata", key, value)[:10]: (key, value)
            for key, value in metadata.items()
        }

    def update(
        self, transaction: Transaction, programme: str, before: Charges | None, after: Charges
    ) -> None:
        """Stores a new record's labels, and removes an erased record's.

        A label that another customer has used too, such as a cost centre, stays.
        """
        key = self.key(programme)
        for label, text in after.labels.items():
            if text and not before:
                encrypted = self._store.encryptor.encrypt(
                    msgspec.msgpack.encode(text), _context(programme, label)
                )
                owner = after.customer or _SHARED
                transaction.write("LABEL", key, label, owner, _SHARED, encrypted)
            elif not text and before and before.customer and before.labels.get(label):
                transaction.write("UNLABEL", key, label, before.customer)

    async def read(self, programme: str, ids: Iterable[bytes]) -> dict[bytes, tuple[str, str]]:
        """The metadata key and value of each label that has not been erased."""
        if not (labels := list(set(ids))):
            return {}
        values = await self._store.call("HMGET", self.key(programme), *labels)
        return {
            label: msgspec.msgpack.decode(
                self._plain(programme, label, value), type=tuple[str, str]
            )
            for label, value in zip(labels, values, strict=True)
            if value
        }

    async def reencrypt(self, programme: str) -> int:
        """Encrypts every label under the current key. Returns how many were under an old one."""
        store, key = self._store, self.key(programme)
        count, cursor = 0, None
        while cursor != b"0":
            cursor, found = await store.call("HSCAN", key, cursor or 0, "COUNT", 200)
            for label, value in zip(found[::2], found[1::2], strict=True):
                if not store.encryptor.is_current(value[len(_SHARED) :]):
                    plain = self._plain(programme, label, value)
                    renewed = store.encryptor.encrypt(plain, _context(programme, label))
                    await store.run(
                        _REPLACE, [key], [label, value, value[: len(_SHARED)] + renewed]
                    )
                    count += 1
        return count

    def _plain(self, programme: str, label: bytes, value: bytes) -> bytes:
        return self._store.encryptor.decrypt(value[len(_SHARED) :], _context(programme, label))


def _context(programme: str, label: bytes) -> str:
    """The encryption context. Never reword it, or stored labels will not decrypt."""
    return f"label {programme} {label.hex()}"
