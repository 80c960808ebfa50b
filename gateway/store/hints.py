"""Word between processes that a key is worth reading, so that none has to keep asking.

A hint only saves time. It is sent after the write that it tells of, and may be lost, so whoever
listens also reads every key now and then.
"""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Callable, Iterator

import msgspec
import structlog

from gateway.store.client import StoreClient
from gateway.store.errors import StoreUnavailable

# How often a process sends its hints, all in one entry, and reads those of the others.
INTERVAL = 0.2
# How often a listener reads every key, and so the longest that a lost hint delays anything.
SWEEP_INTERVAL = 3.0
_ENTRIES_KEPT = 200

# Called with a key, and the time at which that key will have work.
Listener = Callable[[str, float], None]

_decode = msgspec.msgpack.Decoder(dict[str, float]).decode

log = structlog.get_logger(__name__)


class Hints:
    """Tells every process which keys have new work, and passes others' hints to listeners."""

    def __init__(self, client: StoreClient) -> None:
        self._client = client
        self._key = client.key("hints")
        self._process = secrets.token_hex(8).encode()
        self._listeners: list[Listener] = []
        self._unsent: dict[str, float] = {}
        self._read_to = b"0-0"

    def post(self, key: str, at: float = 0) -> None:
        """Tells this process at once, and the others soon. Waits for nothing."""
        self._unsent[key] = min(at, self._unsent.get(key, at))
        self._tell(key, at)

    @contextlib.contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    @contextlib.asynccontextmanager
    async def exchanging(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._keep_exchanging())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _keep_exchanging(self) -> None:
        while True:
            await asyncio.sleep(INTERVAL)
            try:
                await self._send()
                await self._receive()
            except StoreUnavailable:
                pass
            except Exception:
                log.exception("background_step_failed")
                await asyncio.sleep(SWEEP_INTERVAL)

    async def _send(self) -> None:
        hints, self._unsent = self._unsent, {}
        if hints:
            entry = (self._process, msgspec.msgpack.encode(hints))
            await self._client.call("XADD", self._key, "MAXLEN", _ENTRIES_KEPT, "*", *entry)

    async def _receive(self) -> None:
        if not self._listeners:
            return
        entries = await self._client.call("XRANGE", self._key, b"(" + self._read_to, "+")
        for position, (process, hints) in entries:
            self._read_to = position
            if process != self._process:
                for key, at in _decode(hints).items():
                    self._tell(key, at)

    def _tell(self, key: str, at: float) -> None:
        for listener in self._listeners:
            listener(key, at)
