"""What `probe` finds without buying anything."""

import pytest

from gateway.tools.probe.report import report_of
from providers import NotSent
from providers.contract import connect, listings_of, place, placement_for
from providers.gps import GpsAdapter
from tests.tools.probe.support import KINDS, having, printed

pytestmark = pytest.mark.slow


async def place_one(prober, kind):
    async with connect(prober.sandbox.connections[kind]) as adapter:
        listing = next(x for x in await listings_of(adapter) if x.product.variants[0].available)
        return await place(adapter, placement_for(listing.product.variants[0], listing.offers[0]))


@pytest.mark.parametrize("kind", KINDS)
async def test_no_write_reaches_the_provider(prober, kind):
    await place_one(prober, kind)
    control = prober.control(kind)
    before = await control.calls()
    run = await prober.read(kind)
    called = {name for name, count in (await control.calls()).items() if count > before[name]}
    assert "list_products" in called
    assert {name for name in called if not name.startswith(("list_", "get_"))} <= {"token"}
    assert len(await control.ledger()) == 1
    assert await control.actions() == []
    assert having(run, "contradicted") == set()
    assert {"products", "order-list", "order-read", "date-filter", "search", "statuses"} <= having(
        run, "confirmed"
    )
    assert {"order", "reference", "bill", "time-zone"} <= having(run, "not_tested")


async def test_an_adapters_own_probe_cannot_send_a_write(prober, monkeypatch):
    async def buys(evidence):
        listing = evidence.listings[0]
        placement = placement_for(listing.product.variants[0], listing.offers[0])
        with pytest.raises(NotSent):
            await place(evidence.adapter, placement)
        raise KeyError("a-code")

    monkeypatch.setattr(GpsAdapter, "probes", lambda self: {"buys": buys})
    run = await prober.read("gps")
    assert await prober.control("gps").ledger() == []
    assert run.assumptions["buys"].verdict == "not_tested"
    assert "KeyError" in run.assumptions["buys"].detail
    assert "a-code" not in printed(run)


@pytest.mark.parametrize("kind", KINDS)
async def test_an_empty_account_confirms_nothing_about_orders(prober, kind):
    run = await prober.read(kind)
    assert {"order-list", "order-read", "date-filter", "statuses"} <= having(run, "not_tested")


async def test_each_product_that_is_skipped_or_costs_nothing_is_named(prober):
    control = prober.control("gps")
    goods = [x["sku"] for x in await control.products() if not x["voucher"]]
    await control.edit_product(goods[0], base_price="a lot")
    await control.edit_product(goods[1], available_countries=[])
    await control.edit_product(goods[2], base_price=0)
    result = (await prober.read("gps")).generic["products"]
    assert result.verdict == "contradicted"
    for sku, why in zip(goods, ["expected a number", "no known country", "price"], strict=False):
        assert any(sku in example and why in example for example in result.examples)


async def test_a_field_is_ignored_only_if_nothing_reads_it(prober):
    control = prober.control("gps")
    sku = (await control.products())[0]["sku"]
    await control.edit_product(sku, carbon_footprint={"grams": 5})
    run = await prober.read("gps")
    (shape,) = (x for x in report_of(run).replies if x.operation == "list_products")
    assert "$[].carbon_footprint" in shape.ignored
    assert not {"$[].sku", "$[].variants[].sku", "$[].carbon_footprint.grams"} & set(shape.ignored)
    assert "carbon_footprint" in printed(run)


async def test_paging_is_confirmed_only_by_a_second_page(prober):
    assert "paging" in having(await prober.read("rewardops"), "not_tested")
    assert "paging" in having(await prober.read("rewardops", page_size=3), "confirmed")
    await prober.control("rewardops").fault("repeat_page", "list_products", probability=1)
    run = await prober.read("rewardops", page_size=3)
    assert {"catalogue", "paging"} <= having(run, "contradicted")


async def test_a_status_that_the_adapter_lacks_is_quoted(prober):
    order = await place_one(prober, "gps")
    await prober.control("gps").set_status(order.id, "on hold")
    result = (await prober.read("gps")).generic["statuses"]
    assert (result.verdict, result.detail.endswith(": on hold")) == ("contradicted", True)


async def test_an_ignored_date_filter_is_found(prober, monkeypatch):
    await place_one(prober, "gps")
    monkeypatch.setattr(GpsAdapter, "changed_orders", lambda self, since: self._orders(None))
    assert "date-filter" in having(await prober.read("gps"), "contradicted")


async def test_a_failing_list_names_its_call_and_spares_the_other_probes(prober):
    await prober.control("giftpro").fault("error_before", "list_orders", probability=1)
    run = await prober.read("giftpro")
    assert "list_orders answered HTTP 500" in run.generic["order-list"].detail
    assert {"order-list", "search"} <= having(run, "contradicted")
    assert "catalogue" in having(run, "confirmed")


async def test_rejected_credentials_end_the_run(prober):
    run = await prober.read("gps", token="not:this")
    assert not run.is_connected
    assert list(run.generic) == ["connection"]
