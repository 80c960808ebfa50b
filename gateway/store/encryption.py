"""Encryption and keyed hashing of what the store must not see in the clear.

An encrypted value is: format byte, 4-byte key id, 12-byte nonce, AES-256-GCM ciphertext and tag.
"""

import base64
import hashlib
import os
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

_FORMAT = b"\x01"
_KEY_SIZE = 32
_HEADER_END = 5
_NONCE_SIZE = 12
_NONCE_END = _HEADER_END + _NONCE_SIZE


class CannotDecrypt(Exception):
    """The key is missing, or the value was altered or encrypted for another context."""


def generate_key() -> str:
    return base64.urlsafe_b64encode(os.urandom(_KEY_SIZE)).decode()


def decode_key(key: str) -> bytes:
    try:
        raw = base64.b64decode(key.rstrip("=") + "=", altchars=b"-_", validate=True)
    except ValueError:
        raw = b""
    if len(raw) != _KEY_SIZE:
        raise ValueError("must be 32 bytes in base64. Make one with `openssl rand -base64 32`.")
    return raw


def key_id(key: str) -> str:
    """A public name for the key, from which the key cannot be found."""
    return hashlib.blake2b(b"key id", key=decode_key(key), digest_size=4).hexdigest()


class Cipher:
    """Encrypts with the first key and decrypts with any."""

    def __init__(self, keys: Sequence[str]) -> None:
        self.key_ids = [key_id(key) for key in keys]
        self._by_header = {
            _FORMAT + bytes.fromhex(name): AESGCM(decode_key(key))
            for name, key in zip(self.key_ids, keys, strict=True)
        }
        self._header, self._current = next(iter(self._by_header.items()))

    def encrypt(self, plain: bytes, context: str) -> bytes:
        """`context` names the value's owner, so that it cannot be moved to another record."""
        nonce = os.urandom(_NONCE_SIZE)
        return self._header + nonce + self._current.encrypt(nonce, plain, context.encode())

    def decrypt(self, encrypted: bytes, context: str) -> bytes:
        cipher = self._by_header.get(encrypted[:_HEADER_END])
        if cipher is None:
            raise CannotDecrypt(
                f"A value was encrypted with key {encrypted[1:_HEADER_END].hex()}. "
                "Add that key to store.encryption_keys."
            )
        try:
            nonce = encrypted[_HEADER_END:_NONCE_END]
            return cipher.decrypt(nonce, encrypted[_NONCE_END:], context.encode())
        except (InvalidTag, ValueError):
            raise CannotDecrypt(
                "An encrypted value is damaged or belongs to another record."
            ) from None

    def is_current(self, encrypted: bytes) -> bool:
        return encrypted.startswith(self._header)


class Encryptor(Cipher):
    """A cipher, and a keyed hash whose secret stays the same when the keys rotate."""

    def __init__(self, keys: Sequence[str], secret: bytes) -> None:
        super().__init__(keys)
        self._keyed_hash = hashlib.blake2b(key=secret, digest_size=32)

    def digest(self, purpose: str, *parts: str | bytes) -> bytes:
        hasher = self._keyed_hash.copy()
        for part in (purpose, *parts):
            data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
            hasher.update(len(data).to_bytes(8) + data)
        return hasher.digest()
