"""What the store records about itself: its format, the keys in use and the hashing secret."""

import asyncio
import contextlib
import os

import structlog

from gateway.store.client import StoreClient
from gateway.store.codec import LATEST_FORMAT
from gateway.store.encryption import CannotDecrypt, Cipher, Encryptor, key_id
from gateway.store.errors import StoreRefused, StoreUnavailable
from gateway.store.folder import DataFolder
from gateway.store.script import Script
from gateway.store.settings import StoreSettings

log = structlog.get_logger(__name__)

FORMAT_VERSION = LATEST_FORMAT[0]

_SECRET_CONTEXT = "hashing secret"

# Adds the key only if the record is still as the caller checked it.
_ADD_KEY = Script("""#!lua flags=allow-oom
local checked, format, secret, key_ids = unpack(ARGV)
if (redis.call('HGET', KEYS[1], 'key_ids') or '') == checked then
  redis.call('HSETNX', KEYS[1], 'format', format)
  redis.call('HSETNX', KEYS[1], 'secret', secret)
  redis.call('HSET', KEYS[1], 'key_ids', key_ids)
end
""")

_RETIRE = Script("""#!lua flags=allow-oom
local checked, secret, key_id = unpack(ARGV)
if redis.call('HGET', KEYS[1], 'key_ids') ~= checked then return 0 end
redis.call('HSET', KEYS[1], 'secret', secret, 'key_ids', key_id)
return 1
""")


class Keyring:
    """Loads the encryption keys, and checks them against those that the store says are in use."""

    def __init__(self, client: StoreClient, settings: StoreSettings) -> None:
        self._client = client
        self._settings = settings
        self._key = client.key("meta")
        self._folder = DataFolder(settings.data_dir)
        # The key file's key, unless the configuration has that key too.
        self._file_key: str | None = None
        self._loss_reported = False

    async def open_encryptor(self) -> Encryptor:
        """Records the first key as in use before anything is encrypted with it."""
        while True:
            used, encrypted_secret = await self._read()
            keys = await asyncio.to_thread(self._keys, store_is_new=not used)
            self._require(used, Cipher(keys).key_ids if keys else [])
            cipher = Cipher(keys)
            if cipher.key_ids[0] in used:
                return Encryptor(keys, _decrypt_secret(cipher, encrypted_secret))
            secret = cipher.encrypt(os.urandom(32), _SECRET_CONTEXT)
            key_ids = " ".join([*used, cipher.key_ids[0]])
            await self._client.run(
                _ADD_KEY, [self._key], [" ".join(used), FORMAT_VERSION, secret, key_ids]
            )

    async def retire_all_but_first(self, cipher: Cipher) -> None:
        while True:
            used, encrypted_secret = await self._read()
            self._require(used, cipher.key_ids)
            secret = cipher.encrypt(_decrypt_secret(cipher, encrypted_secret), _SECRET_CONTEXT)
            args = (" ".join(used), secret, cipher.key_ids[0])
            if await self._client.run(_RETIRE, [self._key], args):
                return

    async def key_file_is_missing(self) -> bool:
        """Whether this process has the last copy of a key that the data needs. Logs it once."""
        missing = await self._lost_key() is not None
        if missing and not self._loss_reported:
            detail = (
                f"{self._folder.key_file} is gone or changed. Do not stop this gateway, which may "
                "hold the only copy of the key. Run `rewards-gateway reload` to write it back."
            )
            log.error("key_file_missing", detail=detail)
        self._loss_reported = missing
        return missing

    async def restore_key_file(self) -> None:
        """Writes a lost key file again from memory. An existing file is never overwritten."""
        if key := await self._lost_key():
            try:
                await asyncio.to_thread(self._folder.create_key, key)
            except OSError as error:
                log.error("key_file_not_written", detail=str(error))

    async def _lost_key(self) -> str | None:
        if (key := self._file_key) is None:
            return None
        with contextlib.suppress(StoreRefused):  # an unreadable key file counts as lost
            if await asyncio.to_thread(self._folder.read_key) == key:
                return None
        with contextlib.suppress(StoreUnavailable):
            if key_id(key) not in (await self._read())[0]:  # a rotation has retired it
                return None
        return key

    async def _read(self) -> tuple[list[str], bytes]:
        version, used, secret = await self._client.call(
            "HMGET", self._key, "format", "key_ids", "secret"
        )
        if version and int(version) > FORMAT_VERSION:
            raise StoreRefused(
                f"The stored data has format {int(version)}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade the gateway."
            )
        return (used or b"").decode().split(), secret or b""

    def _keys(self, *, store_is_new: bool) -> list[str]:
        keys = list(self._settings.encryption_keys)
        if self._settings.embedded:
            if store_is_new and not keys:
                self._folder.create_key()
            # After any configured keys, so that a store can be rotated off its key file.
            if key := self._folder.read_key():
                self._file_key = None if key in keys else key
                keys.append(key)
        return keys

    def _require(self, used: list[str], available: list[str]) -> None:
        if missing := [name for name in used if name not in available]:
            fix = "Add it to store.encryption_keys"
            if self._settings.embedded:
                fix += f", or restore {self._folder.key_file}"
            raise StoreRefused(
                f"Stored data is encrypted with a key that is missing (id {', '.join(missing)}). "
                f"{fix}. A key can be dropped only after a finished rotation."
            )


def _decrypt_secret(cipher: Cipher, encrypted: bytes) -> bytes:
    try:
        return cipher.decrypt(encrypted, _SECRET_CONTEXT)
    except CannotDecrypt as error:
        raise StoreRefused(
            "The store's hashing secret is damaged. Restore the store from a backup."
        ) from error
