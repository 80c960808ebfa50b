"""The copy at `backup.url`: what it costs, and how long a recovery from it takes."""

import asyncio
import re
import shutil
import subprocess
import time
from functools import partial

from benchmarks.figures import Figure, interleaved, require
from benchmarks.load import rates
from benchmarks.orders import PLACING, counted
from benchmarks.rig import stub_tables, wait_for
from benchmarks.seeding import place, seed
from gateway.admin.monitoring.backup_status import noted_time
from gateway.config import load_config
from gateway.store import open_store
from gateway.tools.backup.copier import INTERVAL
from gateway.tools.demo.settings import OPERATOR_KEY
from tests.support.processes import COMMAND


def copying(rig, workload):
    """Orders on the embedded store, with and without a continuous copy to a folder."""
    stub = rig.stub(1)
    sides = [rig.gateway(None, stub_tables(stub) | more) for more in (_backup_table(rig), {})]
    wait_for(lambda: sides[0].events("backup_begun"), "the first copy")
    for gateway in sides:
        place(gateway, 100)  # warms it up

    def measure(gateway):
        # Several uploads long, and the last of them must not fall in the other side's round.
        done = counted(rig, stub, PLACING, gateway, max(workload.seconds, int(3 * INTERVAL)))
        time.sleep(INTERVAL + 1)
        return done

    ours, theirs = interleaved(workload.rounds, *(partial(measure, each) for each in sides))
    require(not sides[0].events("backup_failed"), "the copy failed")
    yield from rates("Orders with a copy, 64 callers", ours, "No copy", theirs, at_least=0.9)


def recovery(rig, workload):
    """From a lost data folder to a gateway that is ready, by `restore URL`."""
    backup, count = _backup_table(rig), workload.recovered_orders
    gateway = rig.gateway(None, stub_tables(rig.stub(1)) | backup)
    config = load_config(gateway.config_path)
    seed(gateway, None, count)
    seeded_at = time.time()
    wait_for(lambda: asyncio.run(_copied_to(config)) > seeded_at, "the copy", timeout=900, every=2)
    require(gateway.stop() == 0, "the gateway did not stop cleanly")
    shutil.rmtree(config.store.data_dir)

    began = time.monotonic()
    command = [*COMMAND, "restore", config.backup.url, "--trust=gps", "-c", gateway.config_path]
    done = subprocess.run(command, capture_output=True, text=True)
    require(done.returncode == 0, f"the restore failed: {done.stdout[-500:]}{done.stderr[-1500:]}")
    gateway.start(wait=False)
    wait_for(lambda: gateway.status_of("/readyz") == 200, "the restored gateway")
    seconds = time.monotonic() - began

    metrics = rig.call(gateway, "/metrics", Authorization=f"Bearer {OPERATOR_KEY}").text
    found = sum(map(float, re.findall(r"(?m)^rewards_orders\{.*\} (\S+)", metrics)))
    require(found == count + 1, f"{found:.0f} orders came back, of {count + 1}")
    yield Figure(f"Recover {count:,} orders from a copy in a folder", "s", [seconds])


def _backup_table(rig):
    (folder := rig.folder / "copies").mkdir()
    return {"backup": {"url": folder.as_uri()}}


async def _copied_to(config):
    async with open_store(config.store) as store:
        return await noted_time(store, "copied_to")
