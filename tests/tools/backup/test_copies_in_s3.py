"""Copies in a bucket: moto's S3 server on loopback, behind a relay that can cut an upload."""

import asyncio
import contextlib
import re
import shutil

import httpx
import pytest
from moto.server import ThreadedMotoServer

from gateway.sandbox import Sandbox
from gateway.store import generate_key
from gateway.tools.backup.archive import BadBackup
from gateway.tools.backup.expiry import expire
from tests.admin.helpers import pause
from tests.support.ports import HOST
from tests.support.processes import GatewayProcess, run_command
from tests.support.waiting import eventually
from tests.support.world import ADMIN_KEY, KEY, PROVIDERS, STAFF, basket, standard_tables, treat
from tests.tools.backup.copies import Machine

pytestmark = pytest.mark.process


class Bucket:
    """Passes each request on to the S3 server. `fault` says what to do to uploads instead."""

    def __init__(self, port, name):
        self._port, self.name, self.fault = port, name, None
        self.stalled = asyncio.Event()
        self._handlers = set()

    async def __aenter__(self):
        async with httpx.AsyncClient(trust_env=False, verify=False) as http:
            (await http.put(f"http://{HOST}:{self._port}/{self.name}")).raise_for_status()
        self._listener = await asyncio.start_server(self._handle, HOST, 0)
        self.table = {
            "url": f"s3://{self.name}/rewards",
            "endpoint": f"http://{HOST}:{self._listener.sockets[0].getsockname()[1]}",
            "region": "us-east-1",
            "access_key_id": "made-up-id",
            "secret_access_key": "made-up-secret",
        }
        return self

    async def __aexit__(self, *_):
        self._listener.close()
        for handler in self._handlers:
            handler.cancel()
        await asyncio.gather(*self._handlers)

    async def _handle(self, reader, writer):
        self._handlers.add(asyncio.current_task())
        ended = (OSError, asyncio.IncompleteReadError, asyncio.CancelledError)
        with contextlib.suppress(*ended), contextlib.closing(writer):
            head = await reader.readuntil(b"\r\n\r\n")
            length = re.search(rb"(?im)^content-length: (\d+)", head)
            body = await reader.readexactly(int(length[1]) if length else 0)
            fault = self.fault if head.startswith(b"PUT") else None
            if fault == "stall":
                self.stalled.set()
                await reader.read()
                return
            from_server, to_server = await asyncio.open_connection(HOST, self._port)
            with contextlib.closing(to_server):
                if fault == "cut":
                    to_server.write(head + body[: len(body) // 2])
                    return
                to_server.write(head[:-2] + b"Connection: close\r\n\r\n" + body)
                reply = await from_server.read()
                if fault != "lose_reply":
                    writer.write(reply)
                    await writer.drain()


@pytest.fixture(scope="module")
def s3_port():
    server = ThreadedMotoServer(HOST, 0, verbose=False)
    server.start()
    yield server.get_host_and_port()[1]
    server.stop()


@pytest.fixture
async def bucket(s3_port, tmp_path):
    async with Bucket(s3_port, re.sub("[^a-z0-9]", "", tmp_path.name)) as bucket:
        yield bucket


async def test_cut_uploads_lose_nothing_and_a_damaged_piece_is_refused(bucket, tmp_path):
    async with Sandbox() as sandbox:
        machine = Machine(sandbox, tmp_path, bucket.table)
        try:
            world = await machine.start()
            await pause(world, "gps")
            bucket.fault = "cut"
            assert not (await machine.copy()).has_copy
            with pytest.raises(BadBackup, match="no complete copy"):
                await machine.copied_orders()
            bucket.fault, orders = None, set()
            await machine.copy()
            for bucket.fault in ("cut", "lose_reply"):
                orders.add((await world.place(treat("gps"), status=202))["id"])
                problem = (await machine.copy()).problem
                assert "cannot be used" in problem
                assert "made-up" not in problem
            bucket.fault = None
            orders.add((await world.place(treat("gps"), status=202))["id"])
            assert not (await machine.copy()).problem
            assert await machine.copied_orders() == orders

            destination, store = machine.destination, world.gateway.store
            old = machine.copier._good
            machine.copier._use(await machine.copier._renew(old.history))
            await expire(destination, store.encryptor, machine.copier._good, store.now())
            assert await destination.copies() == [machine.copier._good]

            piece = (await machine.pieces())[-1]
            await destination.put(piece.path, (await destination.get(piece))[:-1])
            with pytest.raises(BadBackup, match=f"{piece.path} cannot be read"):
                await machine.copied_orders()
        finally:
            await machine.stop()


async def test_serve_keeps_the_copy_that_the_commands_verify_and_restore(bucket, tmp_path):
    async def command(*arguments):
        done = await asyncio.to_thread(run_command, *arguments, "--config", gateway.config_path)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    async def place(key, status):
        headers = {"Idempotency-Key": key}
        reply = await api.post(f"{STAFF}/orders", json=basket(treat("giftpro")), headers=headers)
        assert reply.status_code == status, reply.text
        return reply.json()

    async def shows_age():
        reply = await api.get("/metrics", headers={"Authorization": f"Bearer {ADMIN_KEY}"})
        return re.search(r"(?m)^rewards_backup_age_seconds \d", reply.text)

    async with Sandbox() as sandbox, contextlib.AsyncExitStack() as stack:
        tables = standard_tables(sandbox.connections) | {
            "server": {"workers": 2},
            "store": {"encryption_keys": [generate_key()]},
            "backup": bucket.table,
        }
        gateway = GatewayProcess(tmp_path, tables)
        stack.callback(gateway.close)
        headers = {"Authorization": f"Bearer {KEY}"}
        api = httpx.AsyncClient(base_url=gateway.url, headers=headers, trust_env=False, timeout=20)
        await stack.enter_async_context(api)
        await asyncio.to_thread(gateway.start)
        await eventually(lambda: gateway.events("backup_begun"))
        await eventually(shows_age)
        assert re.search(r"ok +backup: s3://", await command("check", "--no-catalogues"))
        await place("copied by the stop", 201)
        assert await asyncio.to_thread(gateway.stop) == 0
        shutil.rmtree(tmp_path / "data")

        assert "Records: 1." in await command("backup", "--verify")
        trust = [f"--trust={name}" for name in PROVIDERS]
        assert "Restored, as store_" in await command("restore", bucket.table["url"], *trust)

        bucket.fault = "stall"
        await asyncio.to_thread(gateway.start)
        await asyncio.wait_for(bucket.stalled.wait(), 60)
        assert (await place("copied by the stop", 200))["fulfilments"][0]["provider_order_id"]
        assert (await place("while the bucket hangs", 202))["status"] == "queued"
