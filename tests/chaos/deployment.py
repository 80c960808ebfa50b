"""Two gateway processes on one store, and the ways of killing them. Every call here blocks."""

import contextlib
import json
import re
import shutil
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx

from tests.chaos.cuts import RelayCuts, ServerCuts
from tests.chaos.stores import STORES, ask
from tests.support.ports import HOST
from tests.support.processes import GatewayProcess, store_table
from tests.support.stores import wait_until
from tests.support.world import ADMIN_KEY

# After both gateways have noticed.
STORE_EMPTY_FOR = 1

_ERROR = re.compile(r'^\{.*"level": ?"error".*\}$')


class Deployment:
    def __init__(self, folder, tables, store, *, env=None):
        self._store = STORES[store](folder / "store")
        self.has_one_server = store == "single"
        self.cuts = RelayCuts(self._store.port) if self.has_one_server else ServerCuts(self._store)
        direct = store_table(self._store.settings())
        relayed = {"url": f"redis://{HOST}:{self.cuts.port}"} if self.has_one_server else {}
        self._store_tables = [{"store": direct}, {"store": direct | relayed}]
        self.tables = tables
        self.gateways = [
            GatewayProcess(folder / f"gateway-{n}", tables | own, env=env)
            for n, own in enumerate(self._store_tables)
        ]
        self.kills = Counter()
        # The names of the keys.
        self.written_to_empty_store = []
        self._foreseen_errors = set()

    def start(self):
        self._store.start()
        self._start_gateways()

    def close(self):
        with contextlib.ExitStack() as stack:
            stack.callback(self._store.kill)
            for gateway in self.gateways:
                stack.callback(gateway.close)

    def crash_gateway(self, number):
        self._kill(self.gateways[number])
        self._start_gateways()

    def crash_store(self):
        """The primary that holds the orders. If it has a replica, that takes over first."""
        self.kills["store"] += 1
        self._store.crash_primary()

    def crash_everything(self):
        for gateway in self.gateways:
            self._kill(gateway)
        self.crash_store()
        self._start_gateways()

    def empty_store(self):
        """It comes back with no data for a while, and then with its own."""
        store = self._store
        data, aside = store.directory / "appendonlydir", store.directory / "aside"
        alarms = {gateway: len(gateway.events("store_lost")) for gateway in self.gateways}

        def all_have_noticed():
            return all(len(each.events("store_lost")) > before for each, before in alarms.items())

        store.kill()
        data.rename(aside)
        store.start()
        wait_until(lambda: store.call("DBSIZE") or all_have_noticed())
        time.sleep(STORE_EMPTY_FOR)
        self.written_to_empty_store += ask(store, "KEYS", "*")
        store.kill()
        shutil.rmtree(data)
        aside.rename(data)
        store.start()
        self._foreseen_errors.add("store_lost")

    def reload(self, tables):
        """One gateway after the other, so that for a moment they differ."""
        self.tables = tables
        for gateway, own in zip(self.gateways, self._store_tables, strict=True):
            gateway.write_config(tables | own)
            wait_until(partial(_reloaded, gateway))

    def errors_logged(self):
        """By event. Of all the faults of a run, only an empty store should be logged as one."""
        events = errors_in(self.gateways).elements()
        return Counter(event for event in events if event not in self._foreseen_errors)

    def _kill(self, gateway):
        assert gateway.running, f"a gateway died by itself; see {gateway.log_path}"
        gateway.kill()
        self.kills["gateway"] += 1

    def _start_gateways(self):
        with ThreadPoolExecutor() as pool:
            dead = [gateway for gateway in self.gateways if gateway.process is None]
            list(pool.map(GatewayProcess.start, dead))


def errors_in(gateways):
    """How often each event was logged as an error."""
    lines = (line for gateway in gateways for line in gateway.log().splitlines())
    return Counter(json.loads(line)["event"] for line in lines if _ERROR.search(line))


def _reloaded(gateway):
    headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
    url = f"{gateway.url}/v1/admin/reload"
    reply = httpx.post(url, headers=headers, timeout=180, trust_env=False)
    assert reply.status_code in (200, 503), reply.text
    return reply.status_code == 200 and not reply.json().get("workers_pending")
