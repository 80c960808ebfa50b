"""A worker process. The supervisor runs this module and tells it what to serve."""

import asyncio
import contextlib
import gc
import math
import signal
import socket
import sys
from typing import Any

import structlog
import uvloop

from gateway.bootstrap import Gateway, Role, open_gateway
from gateway.config import Config, ConfigError
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.lib.process_state import Reloaded
from gateway.server.channel import Channel
from gateway.server.child import longest_stop
from gateway.server.http import serving
from gateway.server.messages import (
    Apply,
    ConfigInvalid,
    RecordReload,
    Reload,
    Start,
    Started,
    StartFailed,
    TryLater,
    Validate,
)
from gateway.store import StoreRefused, StoreUnavailable
from gateway.telemetry.metrics_folder import counting_as
from gateway.telemetry.setup import configure_logging, telemetry
from gateway.web.app import create_app, create_metrics_app, create_waiting_app, create_worker_app
from schemas.audit import AuditAction

STORE_RETRY_INTERVAL = 0.5

log = structlog.get_logger()


def _tune_gc() -> None:
    """Makes garbage collection rare, and exempts what was imported.

    By default the collector runs every few requests, and now and then walks every module.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


class Worker:
    """Runs the gateway in this process, and answers the supervisor's messages."""

    _channel: Channel
    _supervised: asyncio.Task[None]
    _gateway: Gateway

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._start: asyncio.Future[Start] = self._loop.create_future()
        self._started: asyncio.Future[Started | StartFailed] = self._loop.create_future()
        self._stopping = asyncio.Event()
        self._configuring = asyncio.Lock()

    async def run(self, to_supervisor: socket.socket) -> None:
        self._loop.add_signal_handler(signal.SIGTERM, self._stopping.set)
        streams = await asyncio.open_connection(sock=to_supervisor)
        self._channel = Channel(*streams, answer=self._answer)
        self._supervised = asyncio.create_task(self._channel.listen())
        # The channel closes even when the supervisor is killed, so no worker is left behind.
        self._supervised.add_done_callback(lambda _: self._stopping.set())
        told_or_orphaned: list[asyncio.Future[Any]] = [self._start, self._supervised]
        await asyncio.wait(told_or_orphaned, return_when=asyncio.FIRST_COMPLETED)
        if self._stopping.is_set():
            return
        start = self._start.result()
        configure_logging(start.config.server)
        try:
            with counting_as(start.number), telemetry():
                await self._serve(start)
        except (ConfigError, StoreRefused) as error:
            self._started.set_result(StartFailed(str(error)))
            await self._stopping.wait()  # the supervisor stops us once it has the answer

    async def _serve(self, start: Start) -> None:
        listener = socket.socket(fileno=start.listener_fd)
        async with contextlib.AsyncExitStack() as stack:
            gateway = await self._open_once_the_store_answers(start, listener, stack)
            if gateway is None:
                return
            self._gateway = gateway
            gateway.process.reload = self._reload

            def drain_timeout() -> float:
                return gateway.config.server.drain_timeout

            if start.metrics_fd is not None:
                metrics_listener = socket.socket(fileno=start.metrics_fd)
                await stack.enter_async_context(
                    serving(create_metrics_app(gateway), metrics_listener)
                )
            app = create_worker_app(gateway) if start.role == Role.WORKER else create_app(gateway)
            idle_timeout = start.config.server.idle_timeout
            await stack.enter_async_context(
                serving(app, listener, drain_timeout=drain_timeout, idle_timeout=idle_timeout)
            )
            _tune_gc()
            self._started.set_result(Started(gateway.store.identity.id))

            await self._stopping.wait()
            gateway.process.draining = True
            # SIGALRM ends the process whatever it is stuck on, with or without a supervisor.
            signal.alarm(math.ceil(longest_stop(gateway.config.server)))
            # If the supervisor has died, the delay is skipped: the next supervisor needs the port.
            await asyncio.wait([self._supervised], timeout=gateway.config.server.drain_delay)

    async def _open_once_the_store_answers(
        self, start: Start, listener: socket.socket, stack: contextlib.AsyncExitStack
    ) -> Gateway | None:
        """Opens the gateway, waiting for the store if need be. None if told to stop first."""
        reason = StoreUnavailable()
        waiting = False
        async with contextlib.AsyncExitStack() as meanwhile:
            while not self._stopping.is_set():
                try:
                    opening = open_gateway(
                        start.config, role=Role(start.role), store_id=start.store_id
                    )
                    return await stack.enter_async_context(opening)
                except StoreUnavailable as error:
                    if not waiting or type(error) is not type(reason):
                        log.warning("waiting_for_store", detail=str(error))
                    reason = error
                    if not waiting and start.alone:
                        app = create_waiting_app(lambda: reason)  # noqa: B023 - the latest one
                        await meanwhile.enter_async_context(serving(app, listener.dup()))
                    waiting = True
                await asyncio.sleep(STORE_RETRY_INTERVAL)
        return None

    async def _answer(self, question: Start | Validate | Apply | RecordReload) -> object:
        try:
            match question:
                case Start():
                    self._start.set_result(question)
                    return await self._started
                case Validate(config):
                    # No worker can switch while the store is down.
                    await self._gateway.store.call("PING")
                    await self._gateway.validate(config)
                case Apply(config):
                    await self._apply(config)
                case RecordReload(client, changed):
                    detail = ", ".join(changed) or None
                    await self._gateway.audit.record(AuditAction.RELOAD, client, detail=detail)
        except ConfigError as error:
            return ConfigInvalid(error.faults)
        except StoreUnavailable as error:
            return TryLater(error.summary.lower().removesuffix("."))
        return None

    async def _apply(self, config: Config) -> None:
        async with self._configuring:
            await self._gateway.store.keyring.restore_key_file()
            await self._gateway.configure(config)
            configure_logging(config.server)

    async def _reload(self, client: str) -> Reloaded:
        outcome: Reloaded | ConfigInvalid | TryLater = await self._channel.ask(Reload(client))
        match outcome:
            case ConfigInvalid(faults):
                detail = "The file cannot be used, so nothing has changed. `errors` says why."
                raise Unprocessable("invalid_configuration", detail, faults=faults)
            case TryLater(reason):
                raise Unavailable("reload_unavailable", f"Not reloaded: {reason}. Try again.")
        return outcome


async def _main() -> None:
    await Worker().run(socket.socket(fileno=int(sys.argv[1])))


if __name__ == "__main__":
    uvloop.run(_main())
