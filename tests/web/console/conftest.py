import pytest

from tests.support.world import open_world
from tests.web.console.support import QUICK_REVIEW, signed_in


@pytest.fixture(scope="module")
async def shared(store_server):
    """One world for the tests of a module that leave its configuration as it was."""
    async with open_world(store_server.settings(), providers=QUICK_REVIEW) as world:
        yield world


@pytest.fixture
async def http(shared):
    return await signed_in(shared.running)
