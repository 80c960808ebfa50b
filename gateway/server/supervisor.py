"""The parent process. It serves nothing itself.

It owns the ports, the embedded store and the one current configuration, and keeps
`server.workers` processes serving that configuration.
"""

import asyncio
import contextlib
import signal
import socket
import sys
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import structlog
from msgspec.structs import replace

from gateway.config import Config, ConfigError, load_config
from gateway.config.changes import changed_keys, needing_restart
from gateway.lib.process_state import Reloaded
from gateway.lib.tasks import Tasks, repeat
from gateway.server.channel import Channel
from gateway.server.child import Child, longest_stop
from gateway.server.messages import (
    Apply,
    ConfigInvalid,
    RecordReload,
    Start,
    Started,
    StartFailed,
    TryLater,
    Validate,
)
from gateway.server.sockets import listen, url_of
from gateway.store import EmbeddedServer, StoreRefused, embedded_store
from gateway.telemetry.metrics_folder import prepare_metrics_folder, worker_exited
from gateway.telemetry.setup import configure_logging
from schemas.audit import AuditAction

STORE_CHECK_INTERVAL = 0.2
SWITCH_RETRY_INTERVAL = 1
ANSWER_TIMEOUT = 20
FIRST_RESTART_PAUSE = 0.1
LONGEST_RESTART_PAUSE = 10
LAST_COPY_TIMEOUT = 10

# Keeps a copy of the store at `backup.url`. Once the event is set, it copies what is left and ends.
KeepCopy = Callable[[Config, asyncio.Event], Coroutine[Any, Any, None]]

log = structlog.get_logger()


class CannotStart(Exception):
    """The gateway cannot start. The message says why."""


def supervise(config_path: Path, role: str, keep_copy: KeepCopy) -> None:
    """Runs until SIGTERM or SIGINT."""
    # Until the event loop handles signals, neither SIGHUP nor SIGTERM may kill this process
    # outright, which would leave the embedded store running.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    config = load_config(config_path)
    server = config.server
    configure_logging(server)
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(embedded_store(config.store)) if config.store.embedded else None
        listener = stack.enter_context(listen(server.host, server.port))
        metrics_listener = None
        if server.metrics_port is not None:
            metrics_listener = stack.enter_context(
                listen(server.host, server.metrics_port, setting="server.metrics_port")
            )
        stack.enter_context(prepare_metrics_folder())
        supervisor = Supervisor(config_path, config, role, listener, metrics_listener)
        asyncio.run(supervisor.run(store, keep_copy))
    log.info("stopped")


class Supervisor:
    """Starts the workers, replaces any that die, and takes them through reloads and shutdown."""

    def __init__(
        self,
        config_path: Path,
        config: Config,
        role: str,
        listener: socket.socket,
        metrics_listener: socket.socket | None,
    ) -> None:
        self._path = config_path
        self._config = config
        self._role = role
        self._listener = listener
        self._metrics_listener = metrics_listener
        self._children: set[Child] = set()
        self._has_served = asyncio.Event()
        self._store_id: str | None = None
        self._failure: str | None = None
        self._stopping = asyncio.Event()
        self._reloading = asyncio.Lock()
        self._background = Tasks()

    async def run(self, store: EmbeddedServer | None, keep_copy: KeepCopy) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self._stopping.set)
        loop.add_signal_handler(signal.SIGINT, self._interrupt)
        loop.add_signal_handler(signal.SIGHUP, lambda: self._background.start(self._reload(None)))
        if store:
            self._background.start(
                repeat(lambda: _restart_if_down(store), every=STORE_CHECK_INTERVAL)
            )
        self._background.start(repeat(self._switch_all, every=SWITCH_RETRY_INTERVAL))
        workers = self._config.server.workers
        log.info("listening", url=url_of(self._listener), role=self._role, workers=workers)
        worker_loops = [asyncio.create_task(self._keep_worker_running(n)) for n in range(workers)]
        drained = asyncio.Event()
        copying = self._background.start(self._copy_once_serving(keep_copy, drained))

        await self._stopping.wait()
        log.info("draining")
        # A port goes on taking connections for as long as any process has it open.
        for listener in self._listeners:
            listener.close()
        for child in self._children:
            child.process.terminate()
        overdue = loop.call_later(longest_stop(self._config.server), self._kill_children)
        await asyncio.gather(*worker_loops)
        overdue.cancel()
        drained.set()
        if self._has_served.is_set():
            await asyncio.wait([copying], timeout=LAST_COPY_TIMEOUT)
            if not copying.done():
                log.error("backup_failed", detail="The last changes were not copied in time.")
        await self._background.drain()
        if self._failure:
            raise CannotStart(self._failure)

    async def _copy_once_serving(self, keep_copy: KeepCopy, drained: asyncio.Event) -> None:
        # By then a worker has accepted the store, and has taken it over from any earlier release.
        await self._has_served.wait()
        if self._config.backup:
            store = replace(self._config.store, id=self._store_id)
            await keep_copy(replace(self._config, store=store), drained)

    @property
    def _listeners(self) -> list[socket.socket]:
        return [each for each in (self._listener, self._metrics_listener) if each]

    @property
    def _serving(self) -> list[Child]:
        return [child for child in self._children if child.config]

    def _interrupt(self) -> None:
        if self._stopping.is_set():
            self._kill_children()  # a second Ctrl-C
        self._stopping.set()

    def _kill_children(self) -> None:
        for child in self._children:
            log.error("worker_killed", worker=child.process.pid)
            child.process.kill()

    async def _keep_worker_running(self, number: int) -> None:
        pause = FIRST_RESTART_PAUSE
        while not self._stopping.is_set():
            try:
                failure = await self._run_worker(number)
            except OSError as error:
                failure = f"A worker process could not be started: {error}."
            if self._stopping.is_set():
                return
            if failure and not self._has_served.is_set():
                self._failure = failure
                self._stopping.set()
            elif failure:
                log.error("worker_did_not_start", detail=failure)
            pause = min(2 * pause, LONGEST_RESTART_PAUSE) if failure else FIRST_RESTART_PAUSE
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), pause)

    async def _run_worker(self, number: int) -> str | None:
        """Runs one worker until it ends. Returns the reason if it ended without ever serving."""
        start = Start(
            config=self._config,
            role=self._role,
            number=number,
            listener_fd=self._listener.fileno(),
            metrics_fd=self._metrics_listener.fileno() if self._metrics_listener else None,
            alone=not self._serving,
            store_id=self._store_id,
        )
        child = Child([listener.fileno() for listener in self._listeners])
        pid = child.process.pid
        self._children.add(child)
        streams = await asyncio.open_connection(sock=child.socket)
        child.channel = Channel(*streams, answer=lambda asked: self._reload(asked.client))
        listening = asyncio.create_task(child.channel.listen())
        answer = await child.channel.ask(start)
        if isinstance(answer, Started):
            self._store_id = self._store_id or answer.store_id
            child.config = start.config
            self._has_served.set()
            log.info("worker_started", worker=pid)
            await self._switch(child)  # in case of a reload while it was starting
        else:
            child.process.terminate()
        await listening
        status = await child.exit_status()
        self._children.remove(child)
        worker_exited(number)
        if isinstance(answer, StartFailed):
            return answer.reason
        if not isinstance(answer, Started):
            return f"A worker ended with status {status} while starting. See its log above."
        if not self._stopping.is_set():
            log.error("worker_died", worker=pid, status=status)
        return None

    async def _reload(self, client: str | None) -> Reloaded | ConfigInvalid | TryLater:
        async with self._reloading:
            outcome = await self._apply_config_file()
            if isinstance(outcome, Reloaded):
                await self._record(RecordReload(client, outcome.changed))
        match outcome:
            case Reloaded(changed=changed, workers_pending=pending):
                log.info("config_reloaded", changed=changed, workers_pending=pending)
            case ConfigInvalid(faults=faults):
                log.error("reload_refused", faults=[str(fault) for fault in faults])
            case TryLater(reason=reason):
                log.error("reload_refused", faults=[reason])
        return outcome

    async def _apply_config_file(self) -> Reloaded | ConfigInvalid | TryLater:
        try:
            config = await asyncio.to_thread(load_config, self._path)
        except ConfigError as error:
            return ConfigInvalid(error.faults)
        changed = changed_keys(self._config, config)
        if faults := needing_restart(changed):
            return ConfigInvalid(faults)
        if failure := await self._validate(config):
            return failure
        # The reload is now decided. Every worker is brought to this configuration, however long
        # that takes.
        self._config = config
        configure_logging(config.server)
        await self._switch_all()
        workers = config.server.workers
        switched = sum(child.config is config for child in self._children)
        return Reloaded(changed, workers, workers - switched)

    async def _record(self, reload: RecordReload) -> None:
        """Has one worker enter the reload in the audit trail.

        A worker that has already switched is preferred, since it is known not to be stuck.
        """
        child = max(self._serving, key=lambda each: each.config is self._config, default=None)
        if child is None or await child.channel.ask(reload, timeout=ANSWER_TIMEOUT):
            log.warning("audit_entry_not_stored", action=AuditAction.RELOAD, client=reload.client)

    async def _validate(self, config: Config) -> ConfigInvalid | TryLater | None:
        """Has one worker validate `config`. Any will do, since they all read the same store."""
        result: ConfigInvalid | TryLater | None = TryLater("no worker is serving")
        for child in self._serving:
            result = await child.channel.ask(Validate(config), timeout=ANSWER_TIMEOUT)
            if not isinstance(result, TryLater):
                break
        return result

    async def _switch_all(self) -> None:
        await asyncio.gather(*map(self._switch, self._serving))

    async def _switch(self, child: Child) -> None:
        async with child.switching:
            config = self._config
            if child.config is config:
                return
            if failure := await child.channel.ask(Apply(config), timeout=ANSWER_TIMEOUT):
                log.warning("worker_behind", worker=child.process.pid, detail=str(failure))
            else:
                child.config = config


async def _restart_if_down(store: EmbeddedServer) -> None:
    try:
        await asyncio.to_thread(store.ensure_running)
    except StoreRefused as error:
        log.error("embedded_store_did_not_restart", detail=str(error))
        await asyncio.sleep(LONGEST_RESTART_PAUSE)
