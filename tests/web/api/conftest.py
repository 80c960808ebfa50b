import pytest

from gateway.config import Scope
from tests.support.world import open_world
from tests.web.api.walking import LOOPBACK, real_ids


@pytest.fixture(scope="module")
async def world(store_server):
    """One for each file: these tests do not mind what the others have ordered."""
    async with open_world(store_server.settings(), webhook_delivery=LOOPBACK) as opened:
        yield opened


@pytest.fixture(scope="module")
async def ids(world):
    return await real_ids(world)


@pytest.fixture
def client_with(world):
    """Makes a key with every scope and grant, but for what is given."""

    async def make(*, lacking=(), programmes=("staff",), suppliers=("gps", "rewardops")):
        scopes = [scope.value for scope in Scope if scope not in lacking]
        table = {
            "key": "test-key-made-to-measure",
            "scopes": scopes,
            "programmes": list(programmes),
            "suppliers": list(suppliers) if "supplier" in scopes else [],
        }
        await world.reconfigure(clients={"made-to-measure": table})
        return world.running.client(table["key"])

    return make
