import asyncio
import os
import re
import signal
import socket
import time

import httpx
import pytest

from gateway.sandbox.hosting import hosted
from gateway.tools.demo import environment
from gateway.tools.demo.environment import DemoFailed
from gateway.tools.demo.receiver import Receiver
from gateway.tools.demo.settings import OPERATOR_KEY, PLATFORM_KEY
from gateway.webhooks.messages import signed_headers
from tests.support.demo import PIPE, demo, serving
from tests.support.programs import require_program


async def finished(temporary_folder, *arguments, **options):
    async with demo(temporary_folder, *arguments, **options) as process:
        out, err = await process.communicate()
    return process.returncode, out.decode(), err.decode()


async def test_once_walks_an_order_through_each_provider_without_noise(tmp_path):
    status, out, err = await finished(tmp_path, "--once")

    assert (status, err) == (0, "")
    assert (len(set(re.findall(r"ord_\w+", out))), out.count("signature verified")) == (4, 3)
    assert re.search(r'inbox +"Your reward: £25 Gift Voucher", with the code \w+', out)
    assert len(re.findall(r"codes +code \w+", out)) == 2
    assert "The console and the API reference answer" in out


async def test_once_fails_when_a_file_of_the_consoles_is_not_served(tmp_path):
    without = "from gateway.web.console import router; router.STATIC_FILES.remove('console.css')"
    status, _, err = await finished(tmp_path, "--once", setup=without)

    assert status == 1
    assert "/console/static/console.css answered" in err


async def test_once_fails_with_the_reason_when_a_provider_refuses(tmp_path):
    refusing = """
from gateway.tools.demo import walk
real = walk.walk
async def refused(demo, say):
    await demo.control("gps", "faults", kind="refuse", operation="create_order")
    await real(demo, say)
walk.walk = refused
"""
    status, _, err = await finished(tmp_path, "--once", setup=refusing)

    assert status == 1
    assert re.match(r"Error: Order ord_\w+ is failed", err)


async def test_once_stopped_early_is_not_a_success(tmp_path):
    async with demo(tmp_path, "--once") as process:
        await process.stdout.readline()
        process.terminate()
        _, err = await process.communicate()

    assert process.returncode == 1
    assert b"Stopped before" in err


async def test_a_port_that_was_asked_for_and_is_taken_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, err = await finished(tmp_path, "--port", str(taken.getsockname()[1]))

    assert status == 1
    assert "change --port" in err


async def test_a_wait_that_runs_out_says_what_did_not_happen(monkeypatch):
    monkeypatch.setattr(environment, "MAX_WAIT", 0.01)

    with pytest.raises(DemoFailed, match="until a webhook arrives"):
        await environment.until("a webhook arrives", lambda: asyncio.sleep(0))


async def test_the_receiver_ignores_what_another_key_signed():
    receiver, body = Receiver(), b'{"type": "order.updated", "data": {"id": "o", "version": 1}}'
    headers = signed_headers("evt", body, [os.urandom(32)], time.time())
    async with hosted(receiver.app) as url, httpx.AsyncClient() as http:
        reply = await http.post(f"{url}/events", content=body, headers=headers)

    assert (reply.status_code, receiver.orders) == (401, {})


async def test_the_serving_demo_has_varied_data_and_its_curl_lines_work(tmp_path):
    require_program("curl")
    async with demo(tmp_path, "--port", "0") as process:
        url, out = await serving(process)
        lines = re.findall(r"curl .*", out.replace("\\\n", ""))
        assert len(lines) == 3
        for line in lines:
            curl = await asyncio.create_subprocess_shell(f"{line} -fsS", stdout=PIPE)
            assert b'"id":' in (await curl.communicate())[0]

        async with httpx.AsyncClient(base_url=url) as http:

            async def get(path, key=PLATFORM_KEY):
                reply = await http.get(path, headers={"Authorization": f"Bearer {key}"})
                return reply.json()["data"]

            orders = await get("/v1/programmes/staff/orders")
            endpoints = await get("/v1/programmes/staff/webhooks")
            spend = await get("/v1/programmes/staff/reports/spend?group_by=cost_centre")
            cases = await get("/v1/admin/review", OPERATOR_KEY)
            metrics = (await http.get("/metrics")).text

        process.send_signal(signal.SIGINT)
        _, err = await process.communicate()

    assert (process.returncode, err) == (0, b"")
    assert {"failed", "refunded", "unconfirmed"} <= {order["status"] for order in orders}
    assert any(
        len({entry["provider"] for entry in order["history"] if entry["type"] == "route"}) > 1
        for order in orders
    )
    assert {endpoint["state"] for endpoint in endpoints} == {"active", "failing"}
    assert len(cases) == 1
    assert {"Sales", "Support"} <= {row["cost_centre"] for row in spend}
    assert "rewards_provider_calls_total{" in metrics
