"""Keeping a copy of the store at `backup.url`, for as long as `serve` runs.

It runs in the supervisor, which takes no orders, and of which an embedded store has exactly one.
"""

import asyncio
import contextlib
import secrets
import tempfile
from abc import ABC, abstractmethod

import structlog

from gateway.admin.data.compaction import scrub_files
from gateway.admin.monitoring.backup_status import key_problem, note, noted_time
from gateway.admin.recovery.restore_marker import last_restore
from gateway.bootstrap import Gateway
from gateway.config import Config
from gateway.config.backup import BackupSettings
from gateway.ledger.records import moment_in
from gateway.lib.leases import lease
from gateway.lib.tasks import Tasks
from gateway.orders.repository import EVERY
from gateway.store import CannotDecrypt, Script, StoreRefused, StoreUnavailable, open_store
from gateway.store.folder import DataFolder
from gateway.store.write_log import LogGone, LogReader, open_files
from gateway.tools.backup.archive import BadBackup
from gateway.tools.backup.backup import back_up
from gateway.tools.backup.destination import Copy, Destination, DestinationFailed, Piece, decrypt
from gateway.tools.backup.expiry import expire
from gateway.tools.backup.uploading import CopyWriter, LogShipper, server_run
from providers.port import DAY

# With an upload on each side of this pause, a change is at the destination within ten seconds.
INTERVAL = 4.0
EXPIRY_INTERVAL = 3600
RETRY_INTERVAL = 60
# A copy is begun afresh once it is this many times its first size, so that it stays quick to load.
_GROWTH = 4
_SMALL_COPY = 256 * 2**20

_SET_HISTORY = Script("""#!lua flags=allow-oom
redis.call('HSET', KEYS[1], 'history', ARGV[1])
""")

log = structlog.get_logger()


class Copier(ABC):
    """Brings the copy up to date at each `step`, and says in the store how that went."""

    def __init__(self, gateway: Gateway, settings: BackupSettings) -> None:
        self._gateway = gateway
        self._store = gateway.store
        self._settings = settings
        self._destination = Destination(settings)
        self._tasks = Tasks()
        self._problem = ""
        self._expired_at = 0.0
        # The copy that was last completed, unless it has since been found damaged.
        self._good: Copy | None = None

    async def step(self, *, is_last: bool = False) -> None:
        try:
            if (copied_to := await self._copy(is_last=is_last)) is None:
                return
            if problem := await key_problem(self._store):
                raise StoreRefused(problem)
        except (DestinationFailed, OSError, StoreRefused) as error:
            if not self._problem:
                log.error("backup_failed", detail=str(error))
            self._problem = str(error)
            await note(self._store, problem=self._problem)
            return
        if self._problem:
            log.info("backup_working_again")
        self._problem = ""
        await note(self._store, copied_to=copied_to, problem="")
        if self._good and not is_last and copied_to > self._expired_at + EXPIRY_INTERVAL:
            self._expired_at = copied_to
            self._tasks.start(self._expire(self._good))

    async def aclose(self) -> None:
        await self._tasks.drain()

    @abstractmethod
    async def _copy(self, *, is_last: bool) -> float | None:
        """Returns the time before which the destination has every change. None: nothing was due."""

    async def _expire(self, good: Copy) -> None:
        before = self._store.now() - self._settings.keep_days * DAY
        try:
            await expire(self._destination, self._store.encryptor, good, before)
        except DestinationFailed as error:
            log.warning("backup_not_expired", detail=str(error))
        except BadBackup as error:
            log.error("backup_damaged", detail=str(error))
            self._good = None

    async def _find_place(self) -> tuple[str, tuple[Copy, list[Piece]] | None]:
        """This store's history, and the newest copy of it.

        A store that is empty, or older than its copy, must not supersede what is there. It writes
        nothing until it has an order that the destination lacks, and then starts another history.
        """
        store, meta = self._store, self._store.key("meta")
        history = (await store.call("HGET", meta, "history") or b"").decode()
        copies = await self._destination.copies()
        newest = await self._destination.newest([c for c in copies if c.history == history])
        if newest:
            restored = await last_restore(store)
            known = await noted_time(store, "sent_to") or (restored.at if restored else 0)
            if (as_of := newest[1][-1].as_of) <= known:
                return history, newest
            if known and newest[0].folder.startswith(store.identity.id):
                await self._mark_old(known, as_of)
            await self._require_order_after(as_of, "a newer copy of this store")
        elif any(copy.history != history for copy in copies):
            await self._require_order_after(0, "another store's copy, and this store is empty")
        if newest or not history:
            history = secrets.token_hex(4)
            await store.run(_SET_HISTORY, [meta], [history])
        return history, None

    async def _mark_old(self, known: float, as_of: float) -> None:
        """This very store made a copy that it has forgotten. A restored one has another id."""
        gaps = self._gateway.connections.gaps
        # A failover may lose one of the two notes of a copy, and nothing else.
        since, gap = max(known, await noted_time(self._store, "copied_to")), await gaps.stored()
        if max(since, gap.found_old_at) < as_of and not gap.old_since:
            # No later than a listing would mark it, or the recovery would be made twice.
            await gaps.mark_old(min(since, gap.began) if gap.ended > as_of else since)

    async def _require_order_after(self, moment: float, what: str) -> None:
        await self._gateway.registry.read()
        index = self._gateway.orders.repository.index
        for programme in self._gateway.registry.programmes:
            latest = await index.positions(programme, EVERY, limit=1, newest_first=True)
            if latest and moment_in(latest[0]) > moment:
                return
        raise StoreRefused(
            f"{self._destination.url} has {what}. Nothing is copied until this store takes an "
            "order. To go on from that copy instead, stop and run `rewards-gateway restore URL`."
        )

    def _new_copy(self, history: str) -> CopyWriter:
        copy = Copy.new(self._store.identity.id, history, self._store.now())
        return CopyWriter(self._store, self._destination, copy, [])


class LogCopier(Copier):
    """Copies the embedded store: its base file once a day, and its log every few seconds."""

    _shipper: LogShipper | None = None
    # A fresh copy that is on its way. The current one is kept up until that is complete.
    _renewal: asyncio.Task[LogShipper] | None = None
    _renewal_tried_at = 0.0

    async def aclose(self) -> None:
        await super().aclose()
        self._take_renewal()
        self._use(None)

    async def _copy(self, *, is_last: bool) -> float:
        self._take_renewal()
        while True:
            try:
                shipper = self._shipper or await self._resume_or_begin()
                if shipper is not self._shipper:
                    self._use(shipper)
                copied_to = await shipper.catch_up(even_if_quiet=is_last)
                break
            except LogGone:
                if self._shipper is None:
                    raise StoreRefused("The store's files changed as they were opened.") from None
                self._use(None)
        if not (is_last or self._renewal) and self._is_due_for_renewal(shipper.writer):
            self._renewal_tried_at = self._store.now()
            self._renewal = self._tasks.start(self._renew(shipper.writer.copy.history))
        return copied_to

    def _use(self, shipper: LogShipper | None) -> None:
        if self._shipper:
            self._shipper.close()
        self._shipper, self._good = shipper, shipper.writer.copy if shipper else None

    def _take_renewal(self) -> None:
        if self._renewal and self._renewal.done():
            renewal, self._renewal = self._renewal, None
            if not (renewal.cancelled() or renewal.exception()):  # `Tasks` has logged a failure
                self._use(renewal.result())

    def _is_due_for_renewal(self, writer: CopyWriter) -> bool:
        now, pieces = self._store.now(), writer.pieces
        if now < self._renewal_tried_at + RETRY_INTERVAL:
            return False
        first = next(at for at, piece in enumerate(pieces) if piece.as_of)
        size, first_size = (sum(p.size for p in some) for some in (pieces, pieces[: first + 1]))
        is_large = size > max(_SMALL_COPY, _GROWTH * first_size)
        return is_large or now > writer.copy.began_at + DAY or self._good is None

    async def _renew(self, history: str) -> LogShipper:
        # So that the new copy has no earlier value of anything, such as what retention removed.
        with contextlib.suppress(StoreUnavailable):
            await scrub_files(self._store)
        return await self._begin(history, await server_run(self._store))

    async def _resume_or_begin(self) -> LogShipper:
        if self._renewal:
            self._renewal.cancel()
        run = await server_run(self._store)
        history, newest = await self._find_place()
        if newest and newest[0].folder.startswith(self._store.identity.id):
            with contextlib.suppress(CannotDecrypt, LogGone):
                return await self._resume(newest[0], run)
        return await self._begin(history, run)

    async def _resume(self, copy: Copy, run: str) -> LogShipper:
        """Goes on with a copy, if its last piece is in the log just as it was uploaded."""
        cipher, pieces = self._store.encryptor, await self._destination.pieces(copy)
        stored = await self._destination.get(pieces[-1])
        # After a change of key, a copy must not go on needing the old one.
        if len(pieces) < 2 or len(pieces) != pieces[-1].number + 1 or not cipher.is_current(stored):
            raise LogGone
        last = decrypt(cipher, stored, pieces[-1], pieces[-2])
        reader = LogReader(self._folder, last.file_number, last.end)
        if not reader.follows(last.data):
            reader.close()
            raise LogGone
        writer = CopyWriter(self._store, self._destination, copy, pieces)
        return LogShipper(self._store, writer, reader, run)

    async def _begin(self, history: str, run: str) -> LogShipper:
        writer = self._new_copy(history)
        base, reader = open_files(self._folder)
        shipper = LogShipper(self._store, writer, reader, run)
        try:
            with base:
                await writer.add_file(base, "base")
            await shipper.catch_up()
        except BaseException:
            shipper.close()
            raise
        log.info("backup_begun", copy=writer.copy.folder)
        return shipper

    @property
    def _folder(self) -> DataFolder:
        return DataFolder(self._store.settings.data_dir)


class FullCopier(Copier):
    """Copies an external store: a whole backup at each `backup.interval`, by any one gateway."""

    async def _copy(self, *, is_last: bool) -> float | None:
        store = self._store
        if is_last or not await self._is_due():
            return None
        async with lease(store, store.key("lease", "backup"), durable=False) as owner:
            if not (owner and await self._is_due()):
                return None
            await note(store, tried_at=store.now())
            writer = self._new_copy((await self._find_place())[0])
            as_of = await writer.now()
            with tempfile.TemporaryFile() as file:
                await back_up(self._gateway, file, with_keys=False, as_of=as_of)
                file.seek(0)
                await writer.add_file(file, "archive", as_of)
        self._good = writer.copy
        return as_of

    async def _is_due(self) -> bool:
        store, interval = self._store, self._settings.interval
        return store.now() >= max(
            await noted_time(store, "copied_to") + interval,
            await noted_time(store, "tried_at") + min(interval, RETRY_INTERVAL),
        )


def new_copier(gateway: Gateway, settings: BackupSettings) -> Copier:
    return (LogCopier if gateway.store.settings.embedded else FullCopier)(gateway, settings)


async def keep_copy(config: Config, stop: asyncio.Event) -> None:
    """Runs until `stop` is set, and then copies the last changes."""
    if (settings := config.backup) is None:
        return None

    async def run() -> None:
        async with open_store(config.store) as store:
            if store.drill_since:
                return
            async with contextlib.aclosing(new_copier(Gateway(config, store), settings)) as copier:
                while not stop.is_set():
                    with contextlib.suppress(StoreUnavailable):
                        await copier.step()
                    await _is_set_soon(stop)
                await copier.step(is_last=True)

    while True:
        try:
            return await run()
        except StoreUnavailable:
            pass  # the workers report an outage
        except Exception:
            log.exception("background_step_failed")
        if await _is_set_soon(stop):
            return None


async def _is_set_soon(stop: asyncio.Event) -> bool:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), INTERVAL)
    return stop.is_set()
