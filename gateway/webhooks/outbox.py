"""One endpoint's deliveries in the store: leasing, settling, replaying and reporting."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import msgspec

from gateway.config.webhooks import DeliverySettings
from gateway.events import Event, event_from, position_before
from gateway.store import Script, Store
from gateway.webhooks.store_keys import PRELUDE, WebhookKeys
from providers.http import MAX_RETRY_AFTER
from schemas.pages import Page
from schemas.webhooks import Attempt, DisabledReason, Outcome

ATTEMPTS_KEPT = 200
# The most events beyond the cursor that a status report counts.
MAX_COUNTED = 1000

_LOG = f"""
local function log(attempt)
  redis.call('XADD', attempts, 'MAXLEN', {ATTEMPTS_KEPT}, '*', 'a', attempt)
end
"""

_EXCHANGE = Script(f"""{PRELUDE}{_LOG}
local request = cjson.decode(ARGV[1])
local now = request.now
local s = {{}}
local fields = redis.call('HGETALL', state)
for i = 1, #fields, 2 do s[fields[i]] = fields[i + 1] end
if not s.cursor then return false end

local function set(field, value)
  if s[field] == value then return end
  s[field] = value
  if value then redis.call('HSET', state, field, value) else redis.call('HDEL', state, field) end
end

local function claim(position)
  return string.match(redis.call('HGET', claims, position) or '', '(%S+) (%S+) (%S+)')
end

local function forget(position)
  redis.call('ZREM', due, position)
  redis.call('ZREM', ages, position)
  redis.call('HDEL', claims, position)
end

local function update_health(result)
  if result.outcome == 'delivered' then
    set('failing_since', nil)
    set('failed_at', nil)
    if tonumber(s.paused_until or 0) <= now then set('paused_until', nil) end
    return
  end
  if now - (s.failed_at or 0) > request.longest_gap then set('failing_since', now) end
  set('failed_at', now)
  if (result.pause or 0) > 0 then
    set('paused_until', math.max(now + result.pause, tonumber(s.paused_until or 0)))
  end
  if result.outcome == 'gone' then
    set('disabled', 'gone')
  elseif not s.disabled and now - s.failing_since >= request.disable_after then
    set('disabled', 'kept_failing')
  end
end

for _, result in ipairs(request.results) do
  local failures, since, token = claim(result.position)
  if token == result.token then
    if result.attempt then
      log(result.attempt)
      -- What an earlier URL answered says nothing about the present one.
      if result.revision == s.revision then update_health(result) end
    end
    local failed = result.outcome and result.outcome ~= 'delivered'
    -- A disabled endpoint gives nothing up.
    local again = result.again or (failed and s.disabled and now)
    if again then
      redis.call('ZADD', due, again, result.position)
      local count = failures + (failed and 1 or 0)
      redis.call('HSET', claims, result.position, count .. ' ' .. since .. ' -')
    else
      forget(result.position)
    end
  end
end

for _, kept in ipairs(request.renew) do
  if select(3, claim(kept[1])) == kept[2] then redis.call('ZADD', due, request.lapses, kept[1]) end
end

local room = request.room
if s.paused_until then room = math.min(room, request.idle and 1 or 0) end
if s.revision ~= request.revision or s.disabled or tonumber(s.paused_until or 0) > now then
  return {{0, s.disabled or false, {{}}}}
end

local leased = {{}}
local function lease(entry, failures, since)
  since = math.max(tonumber(since or now), tonumber(s.enabled_at or 0))
  failures = failures or 0
  redis.call('ZADD', due, request.lapses, entry[1])
  redis.call('HSET', claims, entry[1], failures .. ' ' .. since .. ' ' .. request.token)
  leased[#leased + 1] = {{entry[1], entry[2][2], tonumber(failures), tostring(since)}}
end

local function take_due(count)
  if count < 1 then return end
  for _, position in ipairs(redis.call('ZRANGE', due, '-inf', now, 'BYSCORE', 'LIMIT', 0, count)) do
    local entry = redis.call('XRANGE', events, position, position)[1]
    if entry then lease(entry, claim(position)) else forget(position) end
  end
end

local function after(position, last)
  if #leased >= room then return {{}} end
  return redis.call('XRANGE', events, '(' .. position, last, 'COUNT', room - #leased)
end

-- Retries and new events share the room, so that neither starves the other. A replay comes last.
take_due(math.ceil(room / 2))
local fresh = after(s.cursor, '+')
for _, entry in ipairs(fresh) do
  redis.call('ZADD', ages, millisecond(entry[1]), entry[1])
  lease(entry)
end
if #fresh > 0 then set('cursor', fresh[#fresh][1]) end
take_due(room - #leased)
if s.replay_after and #leased < room then
  local old = after(s.replay_after, s.replay_until)
  for _, entry in ipairs(old) do
    if select(3, claim(entry[1])) ~= request.token then enqueue(entry[1], now) end
  end
  set('replay_after', #old == room - #leased and old[#old][1] or nil)
  take_due(room - #leased)
end
return {{1, false, leased}}
""")

_NEXT_DUE = Script("""#!lua flags=no-writes
local times = {}
for i = 1, #ARGV do
  local revision, disabled, paused, cursor, replay = unpack(redis.call('HMGET', KEYS[2 * i + 1],
    'revision', 'disabled', 'paused_until', 'cursor', 'replay_after'))
  local at = false
  if revision == ARGV[i] and not disabled then
    at = (replay or redis.call('XRANGE', KEYS[1], '(' .. cursor, '+', 'COUNT', 1)[1]) and '0'
      or redis.call('ZRANGE', KEYS[2 * i + 2], 0, 0, 'WITHSCORES')[2] or false
    if at and paused and tonumber(paused) > tonumber(at) then at = paused end
  end
  times[i] = at
end
return {tonumber(redis.call('GET', KEYS[2]) or 0), times}
""")

_EXISTING = f"""{PRELUDE}
if redis.call('EXISTS', state) == 0 then return false end
"""

_REPLAY_ONE = Script(f"""{_EXISTING}
enqueue(ARGV[1], ARGV[2])
""")

# Only as far as the cursor: whatever lies beyond it is still to be sent anyway.
_REPLAY_SINCE = Script(f"""{_EXISTING}
local from = ARGV[1]
local cursor, under_way = unpack(redis.call('HMGET', state, 'cursor', 'replay_after'))
if under_way and millisecond(under_way) + 0 <= millisecond(from) + 0 then from = under_way end
redis.call('HSET', state, 'replay_after', from, 'replay_until', cursor)
""")

_ENABLE = Script(f"""{_EXISTING}
if redis.call('HDEL', state, 'disabled') == 1 then
  redis.call('HSET', state, 'enabled_at', ARGV[1])
end
clear_failures()
""")

_RECORD = Script(f"""{_EXISTING}{_LOG}
log(ARGV[1])
""")

_STATUS = Script(f"""{_EXISTING}
local s = redis.call('HMGET', state,
  'created_at', 'disabled', 'failing_since', 'paused_until', 'replay_after', 'cursor')
local untried = redis.call('XRANGE', events, '(' .. s[6], '+', 'COUNT', ARGV[1])
local oldest = redis.call('ZRANGE', ages, 0, 0)[1]
-- A replayed event may lie beyond the cursor, and beyond others that are still untried.
if untried[1] and not (oldest and millisecond(oldest) + 0 < millisecond(untried[1][1]) + 0) then
  oldest = untried[1][1]
end
return {{s[1], s[2], s[3], s[4], s[5], redis.call('ZCARD', due) + #untried,
  oldest and millisecond(oldest) or false}}
""")

_encode = msgspec.json.Encoder().encode
_decode_attempt = msgspec.json.Decoder(Attempt).decode


@dataclass(slots=True, eq=False)
class Lease:
    event: Event
    token: str
    failures: int
    # When the event's retry period began.
    since: float


class DeliveryResult(msgspec.Struct, omit_defaults=True):
    """The end of a lease. Without `again`, the endpoint is done with the event."""

    position: str
    token: str
    again: float | None = None
    # The rest is set only if an attempt was made.
    attempt: str | None = None
    outcome: Outcome | None = None
    revision: str | None = None
    pause: float | None = None


@dataclass(slots=True)
class LeaseBatch:
    # False: send nothing more for now, and release the leases that are waiting.
    open: bool
    disabled: str | None
    leases: list[Lease]


class EndpointStatus(msgspec.Struct, array_like=True):
    created_at: float
    disabled: DisabledReason | None
    failing_since: float | None
    paused_until: float | None
    replay_after: str | None
    backlog: int
    # Of the oldest undelivered event.
    oldest_millisecond: int | None


class Outbox:
    """One endpoint's undelivered events, leases and log of attempts, in the store."""

    def __init__(self, store: Store, keys: WebhookKeys, programme: str, id: str) -> None:
        self._store = store
        self._programme = programme
        self.keys = keys.of(programme, id)

    async def exchange(
        self,
        results: Sequence[DeliveryResult],
        renew: Sequence[Lease],
        *,
        room: int,
        idle: bool,
        token: str,
        revision: str,
        settings: DeliverySettings,
    ) -> LeaseBatch:
        """Settles, renews and leases in one write. A result counts once, however often sent."""
        now = self._store.now()
        request = {
            "now": round(now, 3),
            "lapses": round(now + settings.lease, 3),
            "results": results,
            "renew": [(lease.event.position, lease.token) for lease in renew],
            "room": room,
            "idle": idle,
            "token": token,
            "revision": revision,
            "disable_after": settings.disable_after,
            # Failures further apart than any retry are not one long failure.
            "longest_gap": 2 * max(settings.retry_longest, MAX_RETRY_AFTER),
        }
        reply = await self._store.run(_EXCHANGE, self.keys, [_encode(request)])
        is_open, disabled, leased = reply or (False, None, [])
        leases = [
            Lease(event_from(self._programme, position, stored), token, failures, float(since))
            for position, stored, failures, since in leased
        ]
        return LeaseBatch(bool(is_open), disabled and disabled.decode(), leases)

    async def replay(self, position: str) -> None:
        await self._store.run(_REPLAY_ONE, self.keys, [position, self._store.now()])

    async def replay_since(self, moment: datetime) -> None:
        await self._store.run(_REPLAY_SINCE, self.keys, [position_before(moment)])

    async def enable(self) -> None:
        await self._store.run(_ENABLE, self.keys, [self._store.now()])

    async def record(self, attempt: Attempt) -> None:
        await self._store.run(_RECORD, self.keys, [_encode(attempt)], durable=False)

    async def attempts(self, *, before: str | None, limit: int) -> Page[Attempt]:
        start = f"({before}" if before else "+"
        key = self.keys.attempts
        entries = await self._store.call("XREVRANGE", key, start, "-", "COUNT", limit + 1)
        cursor = entries[limit - 1][0].decode() if len(entries) > limit else None
        return Page([_decode_attempt(fields[1]) for _, fields in entries[:limit]], cursor)

    async def status(self, *, count: int = MAX_COUNTED) -> EndpointStatus | None:
        """None once the endpoint has been deleted."""
        reply = await self._store.run(_STATUS, self.keys, [count], durable=False)
        if reply is None:
            return None
        values = [each.decode() if isinstance(each, bytes) else each for each in reply]
        return msgspec.convert(values, EndpointStatus, strict=False)


async def poll_outboxes(
    store: Store, keys: WebhookKeys, programme: str, outboxes: Sequence[tuple[Outbox, str]]
) -> tuple[int, list[float]]:
    """The count of changes to a programme's endpoints, and when each next has work.

    Each outbox comes with the revision that the caller would deliver by. With no work in sight,
    its time is infinity.
    """
    own = (key for outbox, _ in outboxes for key in (outbox.keys.state, outbox.keys.due))
    changes, times = await store.run(
        _NEXT_DUE,
        [keys.events(programme), keys.changes(programme), *own],
        [revision for _, revision in outboxes],
        durable=False,
    )
    return changes, [float(at or "inf") for at in times]
