import contextlib
import shutil

import pytest
from msgspec.structs import replace

from gateway.bootstrap import Role
from gateway.config import read_config
from gateway.sandbox import Sandbox
from gateway.store import StoreSettings, embedded_store
from gateway.store.folder import DataFolder
from tests.support.harness import running_gateway
from tests.support.receiver import Receiver
from tests.support.waiting import eventually
from tests.support.world import World, standard_tables


class Machine:
    """A gateway on a real embedded store, whose data folder can be copied and put back."""

    def __init__(self, sandbox, receiver, path):
        self.sandbox, self.receiver = sandbox, receiver
        self.tables = standard_tables(sandbox.connections, receiver) | {"server": {}}
        self.tables["webhook_delivery"] = {"allow": ["127.0.0.1"]}
        self.store = StoreSettings(data_dir=str(path / "data"))
        self._folder, self._copy = DataFolder(self.store.data_dir), path / "snapshot"
        self._gateways, self._server = contextlib.AsyncExitStack(), contextlib.ExitStack()

    @property
    def config(self):
        return replace(read_config(self.tables), store=self.store)

    async def start(self, role=Role.ALL):
        self.server = self._server.enter_context(embedded_store(self.store))
        return await self.add_gateway(role)

    async def add_gateway(self, role=Role.ALL):
        opening = running_gateway(self.tables, self.store, role=role)
        running = await self._gateways.enter_async_context(opening)
        await running.ready()
        self.world = World(running, self.sandbox, self.receiver, self.tables)
        return self.world

    async def stop(self):
        await self._gateways.aclose()
        self._server.close()

    async def restart(self, role=Role.ALL):
        await self.stop()
        return await self.start(role)

    def take_snapshot(self):
        shutil.copytree(self._folder.root, self._copy, ignore=shutil.ignore_patterns("*.sock"))

    async def put_back(self):
        """Leaves everything stopped."""
        await self.stop()
        shutil.rmtree(self._folder.root)
        shutil.copytree(self._copy, self._folder.root)

    def restart_server(self, *, data):
        """Under the running gateways, with the "same" data, the "snapshot" or "none"."""
        self.server.stop()
        logs = self._folder.server_dir / "appendonlydir"
        if data != "same":
            shutil.rmtree(logs)
        if data == "snapshot":
            shutil.copytree(self._copy / logs.relative_to(self._folder.root), logs)
        self.server.ensure_running()

    async def is_found_old(self):
        """The verdict, once every provider has been listed."""
        gaps = self.world.gateway.connections.gaps
        await eventually(lambda: gaps.state.ended and not gaps.is_open)
        return bool(gaps.state.found_old_at)


@pytest.fixture
async def machine(tmp_path):
    async with Sandbox() as sandbox, Receiver() as receiver:
        machine = Machine(sandbox, receiver, tmp_path)
        try:
            await machine.start()
            yield machine
        finally:
            await machine.stop()
