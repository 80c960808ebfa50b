"""Runs the built image as a container engine would, once with each kind of store.

`scripts/check-deploy --image` builds the image, and starts this in namespaces of its own.
"""

import asyncio
import contextlib
import json
import os
import re
import secrets
import signal
import subprocess
import sys
from pathlib import Path

import httpx

from gateway.sandbox import Sandbox
from gateway.store import generate_key
from tests.support.waiting import eventually

DEPLOY = Path(__file__).parents[2] / "deploy"
IMAGE = "rewards-gateway"
USER = 10001
GRACE_PERIOD = 90
PROGRAMME = "/v1/programmes/staff"


def buildah(*arguments):
    return subprocess.check_output(["buildah", *arguments], text=True).strip()


class Container:
    """A new container of the image, with no capabilities."""

    def __init__(self, volumes, variables):
        self._image = json.loads(buildah("inspect", "--type=image", IMAGE))["Docker"]["config"]
        self._name = buildah("from", "--pull-never", "--http-proxy=false", IMAGE)
        self.root = Path(buildah("mount", self._name))
        self._options = [
            "--cap-drop=all",
            *(f"--volume={each}" for each in volumes),
            *(f"--env={name}={value}" for name, value in variables.items()),
        ]

    async def _run(self, command, **streams):
        arguments = ["run", *self._options, self._name, "--", *command]
        return await asyncio.create_subprocess_exec(
            "buildah", *arguments, stdin=subprocess.DEVNULL, **streams
        )

    async def start(self, log):
        command = self._image["Entrypoint"] + self._image["Cmd"]
        self._process = await self._run(command, stdout=log, stderr=log)

    def require_running(self):
        assert self._process.returncode is None, f"it exited with {self._process.returncode}"

    async def is_healthy(self):
        form, *command = self._image["Healthcheck"]["Test"]
        assert form == "CMD", form
        process = await self._run(command, stderr=subprocess.DEVNULL)
        return await process.wait() == 0

    async def stop(self):
        """Signals the entry point alone, as an engine does, and returns its exit code."""
        processes = processes_of(USER)
        entry_points = [pid for pid, parent in processes.items() if parent not in processes]
        assert len(entry_points) == 1, f"the processes of user {USER} are {processes}"
        os.kill(entry_points[0], signal.SIGTERM)
        return await asyncio.wait_for(self._process.wait(), GRACE_PERIOD)

    def written(self):
        """What the image's user owns outside /tmp, leaving out the volumes."""
        owned = (each for each in self.root.rglob("*") if each.lstat().st_uid == USER)
        paths = (Path("/", each.relative_to(self.root)) for each in owned)
        return [each for each in paths if each != Path("/data") and not each.is_relative_to("/tmp")]

    def remove(self):
        buildah("rm", self._name)


def processes_of(user):
    """The parent of each of the user's processes, by id. It leaves out buildah's own."""
    found = {}
    for file in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            status = dict(re.findall(r"(?m)^(\w+):\s+(\S+)", file.read_text()))
            is_buildah = (file.parent / "cmdline").read_bytes().startswith(b"buildah")
            if int(status["Uid"]) == user and status["State"] != "Z" and not is_buildah:
                found[int(status["Pid"])] = int(status["PPid"])
    return found


@contextlib.asynccontextmanager
async def serving(api, folder, volumes, variables):
    """Starts a new container and checks its health. Afterwards, checks that it stops cleanly."""
    container = Container(volumes, variables)

    async def ready():
        container.require_running()
        with contextlib.suppress(httpx.TransportError):
            return (await api.get("/readyz")).is_success

    log = folder / "gateway.log"
    try:
        with log.open("w") as output:
            await container.start(output)
        await eventually(ready, timeout=120)
        assert await container.is_healthy(), "the health check fails while the gateway serves"
        yield
        code = await container.stop()
        assert code == 0, f"it exited with {code} after SIGTERM"
        assert not processes_of(USER), "a process outlived the entry point"
        assert not await container.is_healthy(), "the health check passes with no gateway"
        assert not (written := container.written()), f"it wrote {written}"
    except Exception:
        print(log.read_text(), file=sys.stderr)
        raise
    container.remove()


async def call(api, method, path, **options):
    reply = await api.request(method, path, **options)
    assert reply.is_success, f"{method} {path}: {reply.status_code} {reply.text}"
    return reply.json()


async def buy(api):
    products = await call(api, "GET", f"{PROGRAMME}/products?country=GB&search=Lumière")
    request = {
        "customer": {"id": "e-17", "name": "Test Customer", "email": "customer@example.com"},
        "recipient": {"country": "GB", "phone": "+44 20 7946 0000"},
        "items": [{"variant": products["data"][0]["variants"][0]["id"]}],
    }
    headers = {"Idempotency-Key": "image-check"}
    return await call(api, "POST", f"{PROGRAMME}/orders", json=request, headers=headers)


async def check(folder, config, volumes=(), **variables):
    """An order outlives its container, and is bought once."""
    key = secrets.token_hex(16)
    volumes = [f"{config}:/etc/rewards-gateway/gateway.toml:ro", *volumes]
    async with (
        Sandbox() as sandbox,
        httpx.AsyncClient(
            base_url="http://127.0.0.1:8080",
            headers={"Authorization": f"Bearer {key}"},
            timeout=30,
            trust_env=False,
        ) as api,
    ):
        variables |= {
            "GPS_URL": sandbox.connections["gps"]["base_url"],
            "GPS_TOKEN": sandbox.connections["gps"]["token"],
            "PORTAL_KEY": key,
            "ADMIN_KEY": secrets.token_hex(16),
        }
        async with serving(api, folder, volumes, variables):
            order = await buy(api)
            assert order["status"] == "accepted", order
        async with serving(api, folder, volumes, variables):
            kept = await call(api, "GET", f"{PROGRAMME}/orders/{order['id']}")
            assert (kept["status"], kept["total"]) == ("accepted", order["total"]), kept
            assert (await buy(api))["id"] == order["id"], "a repeat made another order"
        bought = await call(api, "GET", f"{sandbox.control_url}/_control/gps/ledger")
        assert len(bought) == 1, bought


async def check_with_redis(folder):
    password = secrets.token_hex(16)
    options = ["--bind", "127.0.0.1", "--dir", folder, "--requirepass", password]
    redis = await asyncio.create_subprocess_exec(
        "redis-server", DEPLOY / "redis.conf", *options, "--logfile", "redis.log"
    )
    try:
        await check(
            folder,
            DEPLOY / "gateway.toml",
            STORE_URL="redis://127.0.0.1:6379",
            STORE_PASSWORD=password,
            STORE_KEY=generate_key(),
        )
    finally:
        redis.terminate()
        await redis.wait()


def new_volume(folder):
    """Docker starts a volume as a copy of the image's folder, with its owner and mode."""
    source = Container([], {})
    subprocess.check_call(["cp", "--archive", source.root / "data", folder])
    source.remove()
    return folder / "data"


async def check_with_embedded_store(folder):
    shared = (DEPLOY / "gateway.toml").read_text()
    embedded, count = re.subn(r"\[store\]\n(.+\n)+", '[store]\ndata_dir = "/data"\n', shared)
    assert count == 1
    config = folder / "gateway.toml"
    config.write_text(embedded)
    config.chmod(0o644)
    await check(folder, config, [f"{new_volume(folder)}:/data"])


def main(folder):
    asyncio.run(check_with_redis(folder))
    print("With deploy/gateway.toml and Redis, the image serves, stops and keeps its order.")
    asyncio.run(check_with_embedded_store(folder))
    print("With the embedded store in a volume, the image serves, stops and keeps its order.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
