"""What ten times as many named rewards cost."""

import itertools
import json
import os
import tomllib
from functools import partial

from benchmarks.figures import Figure, interleaved, require
from benchmarks.machine import cpu_seconds, waited_cpu_seconds
from benchmarks.rig import shop_tables
from gateway.sandbox.stock import synthetic_goods
from tests.support.processes import run_command, to_toml

REWARDS = "/v1/programmes/staff/rewards"
FIRST_SKU = 1_000_000
SEARCHES = 100


def rewards(rig, workload):
    """Listing, searching, reloading and planning many named rewards, and a tenth as many."""
    many, few = workload.rewards, workload.rewards // 10
    large, small = _Shop(rig, many), _Shop(rig, few)
    # Where the work is ten times as much, the small shop does it ten times, so that both are timed
    # for as long, and meet as many interruptions and garbage collections.
    for work, measure, repeats in (
        ("List all of", _Shop.list_all, 10),
        (f"{SEARCHES} searches of", _Shop.search, 1),
        ("Reload, and index again,", _Shop.reload, 10),
        ("Plan a change to all of", _Shop.plan, 1),
    ):
        timings = partial(large.timed, measure, 1), partial(small.timed, measure, repeats)
        ours, theirs = interleaved(workload.rounds, *timings)
        work = f"{work} {many:,} rewards"
        yield Figure(work, "CPU ms", ours, f"{few} rewards", theirs, at_most=10)


class _Shop:
    """A gateway whose rewards each have two routes, from a catalogue with a product for each."""

    def __init__(self, rig, count):
        self._rig, self._count = rig, count
        self._names = [each.name for each in synthetic_goods(count, 1)]
        self._editions = itertools.count()
        self._tables = shop_tables(rig.stub(count + 2))
        self._gateway = rig.gateway(rig.store(), self._edited(self._tables))
        self._tables = tomllib.loads(self._gateway.config_path.read_text())
        self.search()

    def timed(self, measure, repeats):
        """Milliseconds of processor time: the gateway's, its indexer's and any command's."""

        def used():
            pid, times = self._gateway.process.pid, os.times()
            commands = times.children_user + times.children_system
            return cpu_seconds(pid) + waited_cpu_seconds(pid) + commands

        began = used()
        for _ in range(repeats):
            measure(self)
        return (used() - began) * 1000 / repeats

    def list_all(self):
        listed, cursor = 0, ""
        while cursor is not None:
            page = self._get(f"country=GB&limit=50&cursor={cursor}")
            listed, cursor = listed + len(page["data"]), page["next_cursor"]
        require(listed == self._count, f"{listed} of {self._count} rewards were listed")

    def search(self):
        names = itertools.islice(itertools.cycle(self._names), SEARCHES)
        rest = "country=GB&max_points=100000&facets=category,kind&limit=12"
        found = sum(self._get(f"search={name.split()[-1]}&{rest}")["total"] for name in names)
        require(found >= SEARCHES / 2, f"{SEARCHES} searches found only {found} rewards")

    def reload(self):
        self._gateway.write_config(self._edited(self._tables))
        self._rig.call(self._gateway, "/v1/admin/reload", {})
        total = self._get(f"search={self._edition}&country=GB&sort=total&available=true")["total"]
        require(total > self._count / 10, f"only {total} rewards were found after the reload")

    def plan(self):
        folder = self._gateway.folder
        (folder / "new.toml").write_text(to_toml(self._edited(self._tables)))
        result = run_command("plan", "--config", "new.toml", "--json", cwd=folder)
        require(result.returncode == 0, result.stdout[-300:] + result.stderr[-300:])
        changed = json.loads(result.stdout)["programmes"]["staff"]["rewards"]["changed"]
        require(len({each["id"] for each in changed}) == self._count, "plan missed some changes")

    def _get(self, query):
        return self._rig.call(self._gateway, f"{REWARDS}?{query}").json()

    def _edited(self, tables):
        """Every reward gets a new description and a new total. Every other one has a price."""
        number = next(self._editions)
        self._edition = f"edition{number}"
        rewards = {
            f"reward-{at}": {
                "name": name,
                "description": self._edition,
                "price": 900 + number if at % 2 else None,
                "routes": [{"provider": "gps", "sku": f"SKU{FIRST_SKU + at + n}"} for n in (0, 1)],
            }
            for at, name in enumerate(self._names)
        }
        staff = tables["programmes"]["staff"] | {"rewards": rewards, "markup": f"{number}%"}
        return tables | {"programmes": {"staff": staff}}
