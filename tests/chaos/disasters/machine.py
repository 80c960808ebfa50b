"""One gateway with an embedded store and a copy elsewhere. Every call here blocks."""

import contextlib
import os
import shutil
import signal

import redis

from gateway.store import generate_key
from gateway.store.folder import DataFolder, short_socket_path
from tests.support.processes import GatewayProcess


class Machine:
    def __init__(self, folder, tables, *, env=None):
        self.copy_url = (folder / "copy").as_uri()
        self.env = env or {}
        self._data = DataFolder(str(folder / "gateway" / "data"))
        self._snapshot = folder / "snapshot"
        store = {"data_dir": str(self._data.root), "encryption_keys": [generate_key()]}
        own = {"store": store, "backup": {"url": self.copy_url}}
        (folder / "copy").mkdir()
        self.gateway = GatewayProcess(folder / "gateway", tables | own, env=env)

    def take_snapshot(self):
        """Of one instant, as a disk's snapshot is."""
        server = self._server_pid()
        os.kill(server, signal.SIGSTOP)
        try:
            shutil.copytree(
                self._data.root, self._snapshot, ignore=shutil.ignore_patterns("*.sock")
            )
        finally:
            os.kill(server, signal.SIGCONT)

    def lose_data(self):
        """`kill -9` of the gateway and its store, and the data folder is gone."""
        assert self.gateway.running, f"the gateway died by itself; see {self.gateway.log_path}"
        server = self._server_pid()
        self.gateway.kill()
        os.kill(server, signal.SIGKILL)
        shutil.rmtree(self._data.root)

    def put_back_snapshot(self):
        self._snapshot.rename(self._data.root)

    def _server_pid(self):
        with (
            short_socket_path(str(self._data.socket)) as path,
            contextlib.closing(redis.Redis(unix_socket_path=path, socket_timeout=30)) as client,
        ):
            return client.info("server")["process_id"]
