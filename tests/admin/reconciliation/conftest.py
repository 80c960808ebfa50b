import pytest

from tests.admin.reconciliation.support import QUIET
from tests.support.world import open_world


@pytest.fixture
async def world(store_settings):
    async with open_world(store_settings, **QUIET) as opened:
        yield opened
