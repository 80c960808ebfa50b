"""A worker process, as the supervisor sees it."""

import asyncio
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence

from gateway.config import Config, ServerSettings
from gateway.server.channel import Channel

# After both drains: for closing connections and flushing traces.
_EXIT_MARGIN = 10


def longest_stop(server: ServerSettings) -> float:
    """Requests get `drain_timeout` to finish, and then so do the sends that they left behind."""
    return server.drain_delay + 2 * server.drain_timeout + _EXIT_MARGIN


class Child:
    """The supervisor's handle on one worker process."""

    channel: Channel

    def __init__(self, inherited: Sequence[int]) -> None:
        # The configuration that the worker serves. None until it has started.
        self.config: Config | None = None
        self.switching = asyncio.Lock()
        self.socket, theirs = socket.socketpair()
        # A terminal signals the whole group, but SIGINT and SIGHUP are for the supervisor to act
        # on. The child inherits the mask.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
        try:
            self.process = subprocess.Popen(
                # -P: a folder named `schemas` in the working directory must not be imported.
                [sys.executable, "-P", "-m", "gateway.server.worker", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *inherited],
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()

    async def exit_status(self) -> int:
        while (status := self.process.poll()) is None:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        return status
