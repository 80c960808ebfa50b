"""An event loop whose clock moves only when nothing else can.

Gateways run their real background loops on it. Sockets and the store are real too, but they are
read only once every task is waiting, and no time passes while a reply is on its way. So a day takes
milliseconds, and the same steps always happen in the same order.
"""

import asyncio
import contextlib
import random
import selectors
import socket
from unittest.mock import patch

import time_machine

from gateway.connections.breaker import Breaker
from gateway.store.clock import Clock
from tests.support.ports import HOST

# What each read of the sockets adds to the time, so that a later event has a later time.
_READ_TAKES = 0.0001
# Timers that are closer together than this fire together, which saves rounds of idle loops.
_SHORTEST_MOVE = 0.2
_LONGEST_BLOCK = 600

_AGE_KEYS = """
for _, key in ipairs(redis.call('KEYS', '*')) do
  local left = redis.call('PTTL', key)
  if left > 0 then redis.call('PEXPIRE', key, left - ARGV[1]) end
end
"""


class _Selector(selectors.DefaultSelector):
    def __init__(self, store_socket, on_read, on_idle):
        super().__init__()
        self._store, self._on_read, self._on_idle = store_socket, on_read, on_idle

    def select(self, timeout=None):
        if timeout == 0:  # a task can still run
            return []
        # The store has one thread. By its second answer, it has answered all that came before.
        # A new connection takes it one more round.
        for pings in (2, 1):
            for _ in range(pings):
                self._store.sendall(b"PING\r\n")
                assert self._store.recv(16) == b"+PONG\r\n"
            if events := super().select(0):
                self._on_read()
                return sorted(events, key=lambda event: event[0].fd)
        self._on_idle(timeout)
        return []


class SimulatedLoop(asyncio.SelectorEventLoop):
    """The loop, and the clock that the gateways, the sandbox and the store's expiries follow."""

    def __init__(self, store_server, start):
        self._server, self._start = store_server, start
        self._moved = self._reading = self._blocked = 0.0
        self._idle = None
        self._store_socket = socket.create_connection((HOST, store_server.port), timeout=60)
        super().__init__(_Selector(self._store_socket, self._on_read, self._on_idle))

    def time(self):
        """What timers go by. Reads are left out, so that no timer fires in the middle of a step."""
        return self._moved

    def now(self):
        return self._start + self._moved + self._reading

    async def settle(self):
        """Returns once nothing more can happen without time passing."""
        self._idle = self.create_future()
        await self._idle

    async def jump(self, seconds):
        """Each timer that is passed fires once, as in a process that was suspended."""
        if seconds >= 1:
            self._server.call("EVAL", _AGE_KEYS, 0, int(seconds * 1000))
        self._move(seconds)
        await self.settle()

    def run_in_executor(self, executor, func, *args):
        """At once, since a thread would finish at no set moment."""
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future

    def close(self):
        super().close()
        self._store_socket.close()

    @contextlib.contextmanager
    def everywhere(self):
        """Makes this the process's clock, and makes ids and jitter the same in every run."""

        def monotonic():
            return self.now() - self._start + 1000

        chance = random.Random(0)
        random.seed(0)
        with (
            time_machine.travel(self._start, tick=False) as self._wall_clock,
            patch("time.monotonic", monotonic),
            patch("aiohttp.connector.monotonic", monotonic),
            patch.dict(Breaker.__init__.__kwdefaults__, clock=monotonic),
            patch.object(Clock, "now", lambda _: self.now()),
            patch("os.urandom", chance.randbytes),
            patch("secrets.token_bytes", lambda size=32: chance.randbytes(size)),
        ):
            yield

    def _on_read(self):
        self._reading += _READ_TAKES
        self._wall_clock.move_to(self.now())

    def _on_idle(self, until_next_timer):
        if self._idle:
            self._idle.set_result(None)
            self._idle, self._blocked = None, 0
            return
        # The step itself is waiting, as for a provider that hangs.
        if until_next_timer is None or self._blocked > _LONGEST_BLOCK:
            raise TimeoutError("the step is waiting for something that never happens")
        seconds = max(until_next_timer, _SHORTEST_MOVE)
        self._blocked += seconds
        self._move(seconds)

    def _move(self, seconds):
        self._moved += seconds
        self._wall_clock.move_to(self.now())
