"""One connection's catalogue in the store.

A version is a list of parts, each named by its content, so only what changed is sent or read.
Every write checks the lease, so a gateway that stalled and lost it changes nothing.
"""

import asyncio
import secrets
import zlib
from collections.abc import Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

import msgspec

from gateway.catalogue.chunks import FORMAT, Chunk, digest
from gateway.catalogue.index.builder import PIECE, encoded_index
from gateway.catalogue.index.model import is_current, metadata_in
from gateway.catalogue.snapshot import Catalogue
from gateway.lib.leases import LeaseLost, lease
from gateway.store import Script, Store
from providers.port import DAY
from schemas.catalogue import CatalogueLoss, SkippedProduct
from schemas.events import CatalogueEvent

LEASE = 15.0
# How long a catalogue outlives its next refresh, so that a removed connection's goes in the end.
KEPT = 30 * DAY


def _fenced(body: str) -> Script:
    return Script(f"""
local lease, head, parts, outbox = unpack(KEYS)
if redis.call('GET', lease) ~= ARGV[1] then return 0 end
{body}
return 1
""")


_ADD_PART = _fenced("""
redis.call('HSET', parts, ARGV[3], ARGV[4])
redis.call('EXPIRE', parts, ARGV[2], 'NX')
""")
_REMOVE_EVENT = _fenced("redis.call('ZREM', outbox, ARGV[2])")
# Also drops every part that the version in service does not name: an old version's, and whatever
# a publisher left when it died.
_RECORD = _fenced("""
redis.call('HSET', head, 'state', ARGV[3])
if ARGV[4] ~= '' then redis.call('HSET', head, 'manifest', ARGV[4]) end
for at = 6, #ARGV do redis.call('ZADD', outbox, ARGV[5], ARGV[at]) end
local named = {}
for name in string.gmatch(redis.call('HGET', head, 'manifest') or '', '%x+') do
  named[name] = true
end
for _, name in ipairs(redis.call('HKEYS', parts)) do
  if not named[name] then redis.call('HDEL', parts, name) end
end
for _, key in ipairs({head, parts, outbox}) do redis.call('EXPIRE', key, ARGV[2]) end
""")


class IncompleteVersion(Exception):
    """A part of the version is gone or damaged. Usually a newer version has replaced it."""


class RefreshState(msgspec.Struct, frozen=True, kw_only=True):
    """What is known of a catalogue's refreshes.

    Times are epoch seconds, and settings are fingerprints.
    """

    # From here to `fetched_in_full_at`, the fields describe the version in service.
    version: str | None = None
    settings: str = ""
    products: int = 0
    skipped: int = 0
    skipped_products: list[SkippedProduct] = []
    duplicates: int = 0
    sections: list[str] = []
    # Only ever added to. See `Adapter.shared_skus`.
    shared_skus: list[str] = []
    loss: CatalogueLoss | None = None
    fetched_at: float = 0
    fetched_in_full_at: float = 0
    # From here on, the fields describe the latest attempt.
    tried_at: float = 0
    tried_settings: str = ""
    # When the gateway that made the attempt took up those settings.
    tried_settings_since: float = 0
    answered_request: str = ""
    failures: int = 0
    error: str | None = None
    retry_at: float = 0


class RefreshRequest(msgspec.Struct, frozen=True):
    """An operator's request for a full refresh."""

    id: str = ""
    accept_empty: bool = False


class Head(NamedTuple):
    state: RefreshState
    request: RefreshRequest


class _Manifest(msgspec.Struct, array_like=True):
    version: str
    chunks: list[str]
    index: list[str]


class CatalogueRepository:
    """Stores and loads one connection's catalogue, and the state of its refreshes."""

    def __init__(self, store: Store, connection: str) -> None:
        self._store = store
        self._connection = connection
        self._keys = [self._key(name) for name in ("lease", "head", "parts", "outbox")]
        self._lease, self._head, self._parts, self._outbox = self._keys

    async def head(self) -> Head:
        state, request = await self._store.call("HMGET", self._head, "state", "request")
        return Head(
            msgspec.json.decode(state or b"{}", type=RefreshState),
            msgspec.json.decode(request or b"{}", type=RefreshRequest),
        )

    async def request(self, *, accept_empty: bool) -> None:
        request = RefreshRequest(secrets.token_hex(8), accept_empty)
        await self._store.write("HSET", self._head, "request", msgspec.json.encode(request))

    async def mark_settings_in_use(self, settings: str, seconds: float) -> None:
        await self._store.call("SET", self._key("held", settings), 1, "PX", int(seconds * 1000))

    async def settings_are_in_use(self, settings: str) -> bool:
        return bool(await self._store.call("EXISTS", self._key("held", settings)))

    async def kept_lists(self, settings: str) -> dict[str, bytes]:
        """See `Adapter.kept_lists`."""
        stored = await self._store.call("GET", self._key("lists", settings))
        return msgspec.msgpack.decode(stored, type=dict[str, bytes]) if stored else {}

    async def keep_lists(
        self, settings: str, lists: dict[str, bytes], *, until: float | None
    ) -> None:
        """Stores an adapter's `kept_lists`. With no `until`, the present expiry is kept."""
        expiry = ("XX", "KEEPTTL") if until is None else ("PXAT", int(until * 1000))
        value = msgspec.msgpack.encode(lists)
        await self._store.call("SET", self._key("lists", settings), value, *expiry)

    async def pending_events(self) -> list[bytes]:
        entries: list[bytes] = await self._store.call("ZRANGE", self._outbox, 0, -1)
        return entries

    async def load(self, previous: Catalogue | None) -> Catalogue:
        """The version in service, sharing chunks with `previous`. Raises IncompleteVersion."""
        encoded = await self._store.call("HGET", self._head, "manifest")
        if encoded is None:
            raise IncompleteVersion
        manifest = msgspec.json.decode(encoded, type=_Manifest)
        shared = previous.chunks if previous else {}
        chunks = {
            name: shared.get(name) or msgspec.msgpack.decode(await self._part(name), type=Chunk)
            for name in manifest.chunks
        }
        index = bytearray()
        for name in manifest.index:
            index += await self._part(name)
        current = memoryview(index)
        if not is_current(current):
            now = int(self._store.now() * 1000)
            current = await encoded_index(list(chunks.values()), metadata_in(current), now)
        return Catalogue(self._connection, manifest.version, chunks, current)

    def leased(self) -> AbstractAsyncContextManager[str | None]:
        """Yields the token that the writes below need, or None if another gateway has the lease."""
        return lease(self._store, self._lease, seconds=LEASE)

    async def upload(
        self, token: str, catalogue: Catalogue, index: memoryview, *, repair: bool
    ) -> bytes:
        """Returns the manifest for `record`. To `repair`, parts already there are sent again."""
        names = [] if repair else await self._store.call("HKEYS", self._parts)
        present = {name.decode() for name in names}

        async def add(name: str, part: bytes | memoryview) -> None:
            packed = await asyncio.to_thread(zlib.compress, part, 3)
            await self._write(_ADD_PART, token, [KEPT, name, packed])

        for name, chunk in catalogue.chunks.items():
            if name not in present:
                await add(name, msgspec.msgpack.encode(chunk))
        pieces = []
        for start in range(0, len(index), PIECE):
            piece = index[start : start + PIECE]
            pieces.append(await asyncio.to_thread(digest, piece))
            await add(pieces[-1], piece)
        return msgspec.json.encode(_Manifest(catalogue.version, list(catalogue.chunks), pieces))

    async def record(
        self,
        token: str,
        state: RefreshState,
        *,
        next_in: float,
        manifest: bytes = b"",
        events: Iterable[CatalogueEvent] = (),
    ) -> None:
        """Ends an attempt. With a manifest, one write publishes its version and its events."""
        entries = [msgspec.json.encode((state.tried_at, event)) for event in events]
        kept, order = int(KEPT + next_in), repr(state.tried_at)
        await self._write(
            _RECORD, token, [kept, msgspec.json.encode(state), manifest, order, *entries]
        )

    async def remove_event(self, token: str, entry: bytes) -> None:
        await self._write(_REMOVE_EVENT, token, [entry])

    async def _write(self, script: Script, token: str, args: Sequence[bytes | str | int]) -> None:
        if not await self._store.run(script, self._keys, [token, *args]):
            raise LeaseLost

    async def _part(self, name: str) -> bytes:
        packed = await self._store.call("HGET", self._parts, name)
        try:
            return await asyncio.to_thread(zlib.decompress, packed or b"")
        except zlib.error:
            raise IncompleteVersion from None

    def _key(self, *parts: str) -> str:
        # No programme's name holds a colon, so this tag is nobody else's.
        return self._store.tagged(f"catalogue:{self._connection}", FORMAT, *parts)


def event_in(entry: bytes) -> CatalogueEvent:
    return msgspec.json.decode(entry, type=tuple[float, CatalogueEvent])[1]
