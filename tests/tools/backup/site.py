import contextlib

from msgspec.structs import replace

from gateway.config import read_config
from tests.admin.helpers import restore_from, save_backup
from tests.support.harness import running_gateway
from tests.support.world import PROVIDERS, World, standard_tables


class Site:
    """Providers and a receiver, which outlive any one store."""

    def __init__(self, sandbox, receiver, store_server, path):
        self.sandbox, self.receiver, self.path = sandbox, receiver, path
        self.tables = standard_tables(sandbox.connections, receiver)
        self.tables["webhook_delivery"] = {"allow": ["127.0.0.1"], "retry_first": 0.1}
        self._server = store_server
        self._running = contextlib.AsyncExitStack()
        self.new_store()

    def new_store(self):
        """With a key of its own, so that everything depends on the one in the backup."""
        self.store = self._server.settings()

    @property
    def config(self):
        return replace(read_config(self.tables | {"server": {}}), store=self.store)

    async def start(self):
        running = await self._running.enter_async_context(running_gateway(self.tables, self.store))
        await running.ready()
        self.world = World(running, self.sandbox, self.receiver, self.tables)
        return self.world

    async def stop(self):
        await self._running.aclose()

    async def back_up(self):
        await save_backup(self.world, self.path)

    async def restore(self, *, trust=PROVIDERS, **options):
        """Most tests' backups hold no order at most providers, so the operator trusts them."""
        await self.stop()
        self.new_store()
        self.report = await restore_from(self.path, self.config, trust=trust, **options)
        return await self.start()

    async def resume(self):
        for name in PROVIDERS:
            reply = await self.world.admin.post(f"/v1/admin/connections/{name}/resume")
            assert reply.status_code == 200, reply.text

    def verdicts(self):
        return {each.order_id: each.kind for each in self.report.matches}


def sent(order):
    return all(each["provider_order_id"] for each in order["fulfilments"])
