"""Rate limits that all gateways share, by the generic cell rate algorithm."""

from gateway.store import Script, Store

# The key holds the time, in microseconds, at which the next call is due.
_TAKE = Script("""#!lua flags=allow-oom
local clock = redis.call('TIME')
local now = clock[1] * 1e6 + clock[2]
local spacing, burst, max_wait, pause = ARGV[1] + 0, ARGV[2] + 0, ARGV[3] + 0, ARGV[4] + 0
local due = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now + pause)
local wait = math.max(due - burst - now, 0)
if wait <= max_wait or pause > 0 then
  due = due + spacing
  redis.call('SET', KEYS[1], string.format('%.0f', due), 'PX', math.ceil((due - now) / 1e3) + 1)
end
return wait
""")

_MICROSECONDS = 1_000_000


class RateLimit:
    """One named rate limit, kept in the store so that every gateway shares it."""

    def __init__(self, store: Store, name: str, *, per_second: float, burst: int = 1) -> None:
        self._store = store
        self._key = store.key("rate", name)
        self._spacing = round(_MICROSECONDS / per_second)
        self._burst = (burst - 1) * self._spacing

    async def take(self, *, max_wait: float = 0) -> float:
        """Seconds until the caller's turn. The turn is taken only if that is within `max_wait`."""
        return await self._run(max_wait, 0)

    async def peek(self) -> float:
        """Seconds until there is a turn. None is taken."""
        return await self._run(-1, 0)

    async def back_off(self, seconds: float) -> None:
        """Gives nobody a turn for that long."""
        await self._run(0, seconds)

    async def _run(self, max_wait: float, pause: float) -> float:
        times = (round(seconds * _MICROSECONDS) for seconds in (max_wait, pause))
        arguments = [self._spacing, self._burst, *times]
        wait: int = await self._store.run(_TAKE, [self._key], arguments, durable=False)
        return wait / _MICROSECONDS
