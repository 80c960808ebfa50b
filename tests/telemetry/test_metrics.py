import asyncio
import os
import signal
import subprocess

import httpx
import pytest
from prometheus_client import REGISTRY

from gateway.lib.version import VERSION
from gateway.telemetry.requests import REQUESTS
from tests.support.harness import running_gateway
from tests.support.processes import GatewayProcess, store_table
from tests.support.programs import require_program
from tests.support.scrapes import Scrape, scrape
from tests.support.stores import Server, free_port, wait_until
from tests.support.world import open_world, treat

KEY = "metrics-key-0123456789"
PRODUCTS = "/v1/programmes/{programme}/products"


def tables(name, **server):
    """Counts in this process outlive a test, so each test has names of its own."""
    nobody = f"http://127.0.0.1:{free_port()}"
    scopes = ["catalogue:read", "orders:write"]
    return {
        "server": server,
        "providers": {name: {"kind": "gps", "base_url": nobody, "token": "token"}},
        "programmes": {name: {"providers": [name], "currency": "GBP", "limits": {"per_day": 50}}},
        "clients": {name: {"key": KEY, "programmes": [name], "scopes": scopes}},
    }


async def test_each_request_of_a_batch_lands_in_its_own_bucket():
    for seconds in (7, 0, 1, 2.5, 1, 0.5, 2):
        REQUESTS.record(("GET", "/batched", "", "", 200), 0, seconds)
    REQUESTS.publish()

    def sample(suffix, **labels):
        name = f"rewards_http_request_duration_seconds_{suffix}"
        return REGISTRY.get_sample_value(name, {"method": "GET", "route": "/batched", **labels})

    assert [sample("bucket", le=le) for le in ("0.5", "1.0", "2.5", "10.0")] == [2, 4, 6, 7]
    assert (sample("count"), sample("sum")) == (7, 14)


async def test_labels_hold_nothing_that_a_caller_chose(store_settings):
    async with running_gateway(tables("bounded"), store_settings, role=None) as running:
        client = running.client(KEY)
        replies = [
            await client.get("/v1/programmes/bounded/products/CHOSEN"),
            await client.get("/v1/programmes/CHOSEN/products?q=CHOSEN"),
            await client.get("/CHOSEN"),
            await client.request("CHOSEN", "/healthz"),
            await running.client("CHOSEN").get("/v1/programmes/CHOSEN/products"),
        ]
        seen = await scrape(running)
    assert all("x-request-id" in reply.headers for reply in replies)
    assert "CHOSEN" not in seen.text
    count = "http_requests_total"
    assert seen.values(count, client="bounded", programme="bounded") == [1]
    assert seen.values(count, client="bounded", programme="", route=PRODUCTS, status="404") == [1]
    assert seen.values(count, client="", route=PRODUCTS, status="401")
    assert seen.values(count, method="_OTHER", route="unmatched")


async def test_what_alerts_watch_is_there_before_anything_happens(store_settings):
    async with running_gateway(tables("fresh"), store_settings, role=None) as running:
        seen = await scrape(running)
    for name in ("unfamiliar_statuses_total", "breaker_open", "catalogue_products"):
        assert seen.values(name, connection="fresh") == [0]
    for name in ("orders_needing_review", "oldest_webhook_age_seconds"):
        assert seen.values(name, programme="fresh") == [0]
    assert seen.values("order_status_changes_total", programme="fresh", status="failed") == [0]
    assert seen.values("spend_limit", period="day", currency="GBP") == [50]
    assert seen.values("catalogue_age_seconds") == []
    check = [require_program("promtool"), "check", "metrics"]
    await asyncio.to_thread(subprocess.run, check, input=seen.text, text=True, check=True)


async def test_orders_spend_backlogs_and_catalogues_show(store_settings):
    async with open_world(store_settings, providers={"gps": {"review_after": 0.1}}) as world:
        await world.gateway.connections.pause("giftpro", by="operator", reason="maintenance")
        await world.control["gps"].fault("drop_before", "create_order")
        orders = [await world.place(treat(name), status=202) for name in ("giftpro", "gps")]
        await world.until(orders[1], needs_review=True)
        seen = await scrape(world.running)
    for connection, state in (("giftpro", "queued"), ("gps", "unconfirmed")):
        at = {"programme": "staff", "connection": connection, "state": state}
        assert seen.values("orders", programme="staff", status=state) == [1]
        assert seen.values("fulfilments", **at) == [1]
        assert 0 < seen.values("oldest_fulfilment_age_seconds", **at)[0] < 600
        assert 0 < seen.values("catalogue_age_seconds", connection=connection)[0] < 600
        assert seen.values("catalogue_products", connection=connection)[0] > 0
    assert seen.values("orders_needing_review", programme="staff") == [1]
    total = sum(float(order["total"]["amount"]) for order in orders)
    assert seen.values("spend", programme="staff", period="all") == [pytest.approx(total)]


async def test_a_pause_shows(store_settings):
    async with running_gateway(tables("paused"), store_settings, role=None) as running:
        assert (await scrape(running)).values("connection_paused") == [0]
        await running.gateway.connections.pause("paused", by="operator", reason="maintenance")
        assert (await scrape(running)).values("connection_paused") == [1]


async def test_without_the_store_a_scrape_works_and_reports_no_false_zero(tmp_path):
    with Server(tmp_path) as server:
        async with running_gateway(tables("outage"), server.settings(), role=None) as running:
            assert (await scrape(running)).values("store_up") == [1]
            server.kill()
            seen = await scrape(running)
    assert seen.values("store_up") == [0]
    assert seen.values("build_info", version=VERSION) == [1]
    assert seen.values("orders_needing_review") == []
    assert seen.values("breaker_open", connection="outage") == [0]


def is_stopped(pid):
    """A signal is only sent by `kill`: until it lands, the process may still take a connection."""
    return subprocess.check_output(["ps", "-o", "stat=", "-p", str(pid)]).strip().startswith(b"T")


@pytest.mark.parametrize("own_port", [False, True])
def test_any_worker_reports_for_all_and_for_the_dead(tmp_path, store_settings, own_port):
    port = free_port() if own_port else None
    settings = tables("staff", workers=2, metrics_port=port) | {
        "store": store_table(store_settings)
    }
    http = httpx.Client(verify=False, timeout=30, headers={"Connection": "close"})
    with GatewayProcess(tmp_path, settings) as gateway, http:
        metrics_url = f"http://127.0.0.1:{port or gateway.port}/metrics"
        workers = [started["worker"] for started in gateway.events("worker_started")]

        def counted():
            seen, at = Scrape(http.get(metrics_url)), {"route": "unmatched", "method": "PUT"}
            names = ("http_requests_total", "http_request_duration_seconds_count")
            return [seen.values(name, **at) for name in names]

        # With one worker stopped, the other takes every connection.
        for stopped, total in zip(workers, (10, 20), strict=True):
            os.kill(stopped, signal.SIGSTOP)
            try:
                wait_until(lambda stopped=stopped: is_stopped(stopped))
                for _ in range(10):
                    http.put(f"{gateway.url}/nowhere")
                wait_until(lambda total=total: counted() == [[total], [total]])
            finally:
                os.kill(stopped, signal.SIGCONT)

        os.kill(workers[0], signal.SIGKILL)
        wait_until(lambda: len(gateway.events("worker_started")) == 3)
        assert counted() == [[20], [20]]
        assert not list(tmp_path.glob(f"rewards-metrics-*/gauge_*_{workers[0]}.db"))
        assert len(list(tmp_path.glob("rewards-metrics-*/gauge_*.db"))) == 2
        assert gateway.status_of("/metrics") == (404 if own_port else 200)
        assert gateway.stop() == 0
    assert not list(tmp_path.glob("rewards-metrics-*"))
