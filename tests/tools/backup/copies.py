"""A machine with an embedded store and a `[backup]` table, whose copier a test steps by hand."""

import asyncio
import contextlib
import shutil

from msgspec.structs import replace

from gateway.admin.monitoring.backup_status import backup_status
from gateway.bootstrap import Gateway
from gateway.config import read_config
from gateway.store import StoreSettings, embedded_store, generate_key
from gateway.tools.backup.archive import Archive, Records
from gateway.tools.backup.copier import new_copier
from gateway.tools.backup.destination import Destination
from gateway.tools.backup.fetching import fetch
from gateway.tools.backup.restore import restore
from tests.support.harness import running_gateway
from tests.support.world import PROVIDERS, World, standard_tables


class Machine:
    def __init__(self, sandbox, folder, backup, store=None):
        self.sandbox, self.folder, self.data = sandbox, folder, folder / "data"
        self.store = store or StoreSettings(
            data_dir=str(self.data), encryption_keys=[generate_key()]
        )
        self.tables = standard_tables(sandbox.connections) | {
            "backup": backup,
            "store": {"encryption_keys": self.store.encryption_keys},
        }
        self._running = contextlib.AsyncExitStack()

    @property
    def config(self):
        return replace(read_config(self.tables | {"server": {}}), store=self.store)

    @property
    def destination(self):
        return Destination(self.config.backup)

    async def start(self):
        if self.store.embedded:
            self.server = self._running.enter_context(embedded_store(self.store))
        running = await self._running.enter_async_context(running_gateway(self.tables, self.store))
        await running.ready()
        self.world = World(running, self.sandbox, None, self.tables)
        self.copier = self.another_copier()
        return self.world

    def another_copier(self):
        copier = new_copier(Gateway(self.config, self.world.gateway.store), self.config.backup)
        self._running.push_async_callback(copier.aclose)
        return copier

    async def stop(self):
        await self._running.aclose()

    async def lose_disk(self):
        await self.stop()
        await asyncio.to_thread(shutil.rmtree, self.data)

    async def copy(self):
        """One step, and whatever it began in the background. Returns the status."""
        await self.copier.step()
        await self.copier._tasks.drain(60)
        return await backup_status(self.world.gateway.store, self.config)

    async def pieces(self):
        """Those of the newest copy."""
        return await self.destination.pieces((await self.destination.copies())[0])

    @contextlib.asynccontextmanager
    async def fetched(self, **choice):
        with (self.folder / "fetched").open("w+b") as file:
            await fetch(self.config, self.config.backup.url, file, **choice)
            yield Archive(file)

    async def copied_orders(self, **choice):
        async with self.fetched(**choice) as archive:
            records = (each for each in archive if isinstance(each, Records))
            return {f"ord_{key}" for each in records for key in each.values}

    async def restore(self, **options):
        async with self.fetched() as archive:
            with embedded_store(self.store) if self.store.embedded else contextlib.nullcontext():
                self.report = await restore(self.config, archive, trust=PROVIDERS, **options)
        return await self.start()
