import contextlib

import pytest

from gateway.catalogue import service
from providers.registry import ENTRY_POINT_GROUP
from tests.catalogue.shop import KEY, SHOPS, tables
from tests.support.harness import running_gateway


@pytest.fixture
def shops(tmp_path, monkeypatch):
    """Installs the shop as any third party's adapter is installed."""
    package = tmp_path / "shop-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: shop\nVersion: 1\n")
    entry = "shop = tests.catalogue.shop:ShopAdapter"
    (package / "entry_points.txt").write_text(f"[{ENTRY_POINT_GROUP}]\n{entry}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(service, "CHECK_INTERVAL", 0.02)
    SHOPS.clear()
    return SHOPS


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as opened:
        yield opened


@pytest.fixture
def serve(shops, stack, store_settings):
    async def start(*connections, **settings):
        opening = running_gateway(tables(*connections, **settings), store_settings)
        running = await stack.enter_async_context(opening)
        await running.ready()
        return running.gateway, running.client(KEY)

    return start
