"""What all gateways know of one kind of write to one connection, and how they share it."""

import asyncio
from collections import defaultdict
from collections.abc import Callable

import msgspec

from gateway.lib.tasks import Tasks
from gateway.store import Script, Store

_SWAP = Script("""#!lua flags=allow-oom
local stored = redis.call('HGET', KEYS[1], ARGV[1]) or ''
if stored ~= ARGV[2] then return stored end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
return false
""")


class WriteState(msgspec.Struct, kw_only=True, omit_defaults=True):
    """The shared state of one write breaker. Times are epoch seconds on the store's clock."""

    # Writes that have failed in a row.
    failures: int = 0
    # Trials that may have cost an order, since the breaker opened or the funds ran out.
    trials: int = 0
    # Orders that could have been a trial and were placed elsewhere, since the last trial.
    spared: int = 0
    # When the wait for the next trial began.
    waiting_since: float = 0
    # A trial is under way until this time.
    trial_until: float = 0
    out_of_funds_since: float | None = None
    # The provider refuses what it cannot fund, so an order that it accepts is funded.
    refuses_unfunded: bool = False
    # An order sent before this says nothing of the funds now.
    funded_at: float = 0
    resumed_at: float = 0
    # For each process with writes overdue: how many are unanswered, and when that count expires.
    unanswered: dict[str, tuple[int, float]] = {}


Edit = Callable[[WriteState], None]

_decoder = msgspec.json.Decoder(WriteState)


class WriteStates:
    """This process's copy of the write breakers' states, so a healthy write reads no store."""

    def __init__(self, store: Store, tasks: Tasks) -> None:
        self._store = store
        self._tasks = tasks
        self._key = store.key("breakers")
        self._stored: dict[str, bytes] = {}
        self._unsaved: defaultdict[str, list[Edit]] = defaultdict(list)
        self._states: defaultdict[str, WriteState] = defaultdict(WriteState)
        self._lock = asyncio.Lock()

    def __getitem__(self, name: str) -> WriteState:
        return self._states[name]

    def change(self, name: str, edit: Edit) -> None:
        """Applies `edit` here at once, and stores it in the background. It may run repeatedly."""
        edit(self._states[name])
        self._unsaved[name].append(edit)
        if len(self._unsaved[name]) == 1:
            self._tasks.start(self._save(name))

    async def commit(self, name: str, edit: Edit) -> None:
        """Applies `edit` and waits until it is stored. If it runs again, its last run counts."""
        async with self._lock:
            await self._swap(name, edit)

    async def refresh(self) -> None:
        async with self._lock:
            for name in [name for name, edits in self._unsaved.items() if edits]:
                await self._swap(name)
            fields = await self._store.call("HGETALL", self._key)
            self._stored = dict(zip(map(bytes.decode, fields[::2]), fields[1::2], strict=True))
            for name in {*self._stored, *self._states}:
                self._states[name] = self._edited(name, self._unsaved[name])

    async def _save(self, name: str) -> None:
        # The lock is given up after each swap: under load, new edits may never stop coming.
        while self._unsaved[name]:
            async with self._lock:
                if self._unsaved[name]:
                    await self._swap(name)

    async def _swap(self, name: str, *more: Edit) -> None:
        while True:
            unsaved = list(self._unsaved[name])
            value = msgspec.json.encode(self._edited(name, [*unsaved, *more]))
            arguments = (name, self._stored.get(name, b""), value)
            newer = await self._store.run(_SWAP, [self._key], arguments, durable=False)
            if newer is None:
                break
            self._stored[name] = newer
        self._stored[name] = value
        del self._unsaved[name][: len(unsaved)]
        self._states[name] = self._edited(name, self._unsaved[name])

    def _edited(self, name: str, edits: list[Edit]) -> WriteState:
        state = _decoder.decode(self._stored.get(name) or b"{}")
        for edit in edits:
            edit(state)
        return state
