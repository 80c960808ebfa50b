import pytest

from gateway.sandbox import Sandbox
from tests.support.receiver import Receiver
from tests.tools.backup.site import Site


@pytest.fixture
async def site(store_server, tmp_path):
    async with Sandbox() as sandbox, Receiver() as receiver:
        site = Site(sandbox, receiver, store_server, tmp_path / "backup")
        try:
            await site.start()
            yield site
        finally:
            await site.stop()
