"""An adapter with no probes of its own gets the generic ones."""

from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from importlib import import_module
from pathlib import Path

import pytest
from aiohttp.test_utils import RawTestServer

from gateway.tools.probe.ordering import ProbeOrder
from tests.tools.probe.support import RECIPIENT, having, printed, probe_table

pytestmark = pytest.mark.slow


@pytest.fixture
async def acme(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples/acme")
    adapter = import_module("acme_adapter").AcmeAdapter
    for module in ("providers.registry", "gateway.config.settings"):
        monkeypatch.setattr(f"{module}.adapter_type", lambda kind: adapter)
    vendor = import_module("test_acme").Acme()
    vendor.clock_ahead = timedelta()

    async def answer(request):
        reply = await vendor.answer(request)
        reply.headers["Date"] = format_datetime(datetime.now(UTC) + vendor.clock_ahead, usegmt=True)
        for order_id in vendor.orders:
            await vendor.finish(order_id)
        return reply

    async with RawTestServer(answer, host="127.0.0.1") as server:
        vendor.table = {"kind": "acme", "base_url": str(server.make_url("")), "api_key": "test-key"}
        yield vendor


async def test_it_is_read_and_ordered_from(acme, prober):
    order = ProbeOrder(
        sku="TEA5", recipient=RECIPIENT, store=prober.store_settings, confirm=prober.say_yes
    )
    run = await probe_table(acme.table, order)
    assert having(run, "confirmed") == {
        *("connection", "catalogue", "products", "search", "statuses", "clock"),
        *("order", "reference", "lag", "codes"),
    }
    assert having(run, "contradicted") == set()
    assert len(acme.orders) == 1
    assert "email, quantity" in printed(run)
    assert "TEA-1" not in printed(run)


async def test_a_clock_that_is_further_out_than_the_overlap_is_contradicted(acme):
    acme.clock_ahead = timedelta(minutes=-10)
    result = (await probe_table(acme.table)).generic["clock"]
    assert (result.verdict, "behind ours" in result.detail) == ("contradicted", True)
    assert "clock" in having(await probe_table(acme.table | {"poll_overlap": 900}), "confirmed")
