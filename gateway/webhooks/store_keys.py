"""What the store holds for webhooks. All of a programme's keys share its tag."""

from typing import NamedTuple

from gateway.events import EventLog
from gateway.store import Store


class EndpointKeys(NamedTuple):
    """One endpoint's store keys, in the order in which `PRELUDE` names them."""

    # The programme's event log.
    events: str
    # The programme's endpoint ids, each scored by when a process last had it in its configuration.
    # An endpoint made by API is scored infinity.
    endpoint_ids: str
    # Counts the changes to the programme's endpoints made by API.
    changes: str
    # A hash: the cursor, the revision of the definition in force, and the endpoint's health.
    state: str
    # Undelivered positions up to the cursor, by when to try next or when their lease lapses.
    due: str
    # The same positions, by the time of the event.
    ages: str
    # For each of those positions: "failed attempts, start of the retry period, lease token".
    claims: str
    # The log of attempts, as a capped stream.
    attempts: str


PRELUDE = """#!lua flags=allow-oom
local events, endpoint_ids, changes, state, due, ages, claims, attempts = unpack(KEYS)

local function last_position()
  local last = redis.call('XREVRANGE', events, '+', '-', 'COUNT', 1)[1]
  return last and last[1] or '0-0'
end

local function millisecond(position)
  return string.match(position, '%d+')
end

-- Starts an event's delivery afresh, ending any lease on it.
local function enqueue(position, now)
  redis.call('ZADD', due, now, position)
  redis.call('ZADD', ages, millisecond(position), position)
  redis.call('HDEL', claims, position)
end

local function clear_failures()
  redis.call('HDEL', state, 'failing_since', 'failed_at', 'paused_until')
end
"""


class WebhookKeys:
    def __init__(self, store: Store, events: EventLog) -> None:
        self._store = store
        self.events = events.key

    def endpoint_ids(self, programme: str) -> str:
        return self._store.tagged(programme, "webhooks")

    def changes(self, programme: str) -> str:
        return self._store.tagged(programme, "webhooks", "changes")

    def of(self, programme: str, id: str) -> EndpointKeys:
        shared = self.events(programme), self.endpoint_ids(programme), self.changes(programme)
        names = EndpointKeys._fields[len(shared) :]
        own = (self._store.tagged(programme, "webhook", id, name) for name in names)
        return EndpointKeys(*shared, *own)
