"""Which endpoints a programme has, and which definition of each is in force."""

import asyncio
from collections.abc import Callable

from gateway.lib.errors import Conflict, NotFound
from gateway.store import Script, Store, pack, unpack
from gateway.webhooks.endpoint_config import EndpointConfig
from gateway.webhooks.store_keys import PRELUDE, WebhookKeys

# How long a configured definition stays in force after the last process that has it is gone.
IN_FORCE_SECONDS = 4

_REGISTER = """
local function register(id, seen, revision, now)
  redis.call('ZADD', endpoint_ids, seen, id)
  if redis.call('HEXISTS', state, 'cursor') == 0 then
    redis.call('HSET', state, 'cursor', last_position(), 'created_at', now)
  end
  if revision and redis.call('HGET', state, 'revision') ~= revision then
    redis.call('HSET', state, 'revision', revision)
    clear_failures()
  end
end
"""

_RENEW = Script(f"""{PRELUDE}{_REGISTER}
local id, revision, now, until_, displace = unpack(ARGV)
local current, lapses = unpack(redis.call('HMGET', state, 'revision', 'held_until'))
local ours = displace == '1' or current == revision or tonumber(lapses or 0) < tonumber(now)
if current == revision then
  redis.call('ZADD', endpoint_ids, now, id)
else
  register(id, now, ours and revision, now)
end
if ours then redis.call('HSET', state, 'held_until', until_) end
return ours and 1 or 0
""")

_SAVE = Script(f"""{PRELUDE}{_REGISTER}
local id, revision, now, record, expected, limit = unpack(ARGV)
local current = redis.call('HGET', state, 'record') or ''
if current == record then return 1 end
if current ~= expected then return 0 end
local made_by_api = redis.call('ZCOUNT', endpoint_ids, 'inf', 'inf')
if current == '' and made_by_api >= tonumber(limit) then return 0 end
register(id, 'inf', revision, now)
redis.call('HSET', state, 'record', record)
redis.call('INCR', changes)
return 1
""")

_REMOVE = Script(f"""{PRELUDE}
local id, unseen_since = unpack(ARGV)
if redis.call('ZSCORE', endpoint_ids, id) == false then return end
if unseen_since and tonumber(redis.call('ZSCORE', endpoint_ids, id)) > tonumber(unseen_since) then
  return
end
redis.call('ZREM', endpoint_ids, id)
redis.call('UNLINK', state, due, ages, claims, attempts)
redis.call('INCR', changes)
""")


class EndpointRegistry:
    """The stored list of each programme's endpoints, whether configured or made by API."""

    def __init__(self, store: Store, keys: WebhookKeys) -> None:
        self._store = store
        self._keys = keys

    async def renew(self, endpoint: EndpointConfig, *, displace: bool) -> bool:
        """Registers a configured endpoint. True if this definition of it is the one in force.

        The definition loaded last stays in force for as long as some process keeps renewing it. A
        process with any other definition leaves the endpoint's deliveries alone.
        """
        now = self._store.now()
        args = (
            endpoint.id,
            endpoint.revision(self._store.encryptor),
            now,
            now + IN_FORCE_SECONDS,
            int(displace),
        )
        keys = self._keys.of(endpoint.programme, endpoint.id)
        return bool(await self._store.run(_RENEW, keys, args))

    async def ids(self, programme: str, *, low: str = "-inf", high: str = "inf") -> list[str]:
        ids = await self._store.call(
            "ZRANGE", self._keys.endpoint_ids(programme), low, high, "BYSCORE"
        )
        return [id.decode() for id in ids]

    async def made_by_api(self, programme: str) -> list[EndpointConfig]:
        ids = await self.ids(programme, low="inf")
        found = await asyncio.gather(*(self.find(programme, id) for id in ids))
        return [endpoint for endpoint in found if endpoint]

    async def find(self, programme: str, id: str) -> EndpointConfig | None:
        encrypted = await self._read_encrypted(programme, id)
        return self._decrypt(programme, id, encrypted) if encrypted else None

    async def add(self, endpoint: EndpointConfig, *, limit: int) -> None:
        if not await self._save(endpoint, expected=b"", limit=limit):
            detail = f"A programme can have {limit} endpoints made by API. Delete one first."
            raise Conflict("too_many_endpoints", detail)

    async def change(
        self, programme: str, id: str, edit: Callable[[EndpointConfig], EndpointConfig]
    ) -> EndpointConfig:
        while encrypted := await self._read_encrypted(programme, id):
            endpoint = edit(self._decrypt(programme, id, encrypted))
            if await self._save(endpoint, expected=encrypted):
                return endpoint
        raise NotFound("endpoint")

    async def remove(self, programme: str, id: str) -> None:
        await self._store.run(_REMOVE, self._keys.of(programme, id), [id])
        self._store.hints.post(self._keys.changes(programme))

    async def forget_unconfigured(self, programme: str, *, since: float) -> None:
        """Drops the endpoints that no process has had in its configuration after `since`."""
        for id in await self.ids(programme, high=str(since)):
            await self._store.run(_REMOVE, self._keys.of(programme, id), [id, since])

    async def reencrypt(self, programme: str) -> int:
        count = 0
        for id in await self.ids(programme, low="inf"):
            while (encrypted := await self._read_encrypted(programme, id)) and not (
                self._store.encryptor.is_current(encrypted)
            ):
                count += await self._save(
                    self._decrypt(programme, id, encrypted), expected=encrypted
                )
        return count

    async def _read_encrypted(self, programme: str, id: str) -> bytes | None:
        key = self._keys.of(programme, id).state
        encrypted: bytes | None = await self._store.call("HGET", key, "record")
        return encrypted

    def _decrypt(self, programme: str, id: str, encrypted: bytes) -> EndpointConfig:
        return unpack(
            self._store.encryptor.decrypt(encrypted, _context(programme, id)), EndpointConfig
        )

    async def _save(self, endpoint: EndpointConfig, *, expected: bytes, limit: int = 0) -> bool:
        encryptor = self._store.encryptor
        record = encryptor.encrypt(pack(endpoint), _context(endpoint.programme, endpoint.id))
        revision, now = endpoint.revision(encryptor), self._store.now()
        keys = self._keys.of(endpoint.programme, endpoint.id)
        args = (endpoint.id, revision, now, record, expected, limit)
        saved = await self._store.run(_SAVE, keys, args)
        self._store.hints.post(keys.changes)
        return bool(saved)


def _context(programme: str, id: str) -> str:
    return f"webhook:{programme}:{id}"
