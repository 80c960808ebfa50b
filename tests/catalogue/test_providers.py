"""The real adapters, against their sandboxes."""

import pytest

from gateway.sandbox import Sandbox
from tests.catalogue.shop import KEY, tables
from tests.support.harness import running_gateway


@pytest.mark.parametrize("kind", ["gps", "rewardops", "giftpro"])
async def test_every_listed_variant_can_be_found_and_a_second_fetch_changes_nothing(
    kind, stack, store_settings
):
    sandbox = await stack.enter_async_context(Sandbox())
    config = tables(**sandbox.connections[kind], rate_limit=0)
    running = await stack.enter_async_context(running_gateway(config, store_settings, role=None))
    catalogues, staff = running.gateway.catalogues, running.gateway.config.programmes["staff"]
    await catalogues.refresh("a")
    first = (await catalogues.status())["a"]

    page = (await running.client(KEY).get("/v1/programmes/staff/products?limit=200")).json()
    assert len(page["data"]) == page["total"] == first.products > 0
    for product in page["data"]:
        for variant in product["variants"]:
            choice = catalogues.view(staff).find_variant(variant["id"])
            assert choice == catalogues.view(staff).find_sku("a", variant["sku"])
            assert choice.variant.available is variant["available"]

    await catalogues.refresh("a")
    assert (await catalogues.status())["a"].version == first.version
