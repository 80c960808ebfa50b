"""Two gateway processes on one store, and the ways of killing them. Every call here blocks."""

import contextlib
import json
import re
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.support.processes import GatewayProcess, store_table
from tests.support.stores import Cluster, SentinelSet, Server

STORES = ("single", "sentinel", "cluster")
STORE_DOWN_FOR = 0.5
# In the cluster slot that holds the programme's orders.
ORDERS_KEY = "{staff}"

_ERROR = re.compile(r'^\{.*"level": ?"error".*\}$')


class Deployment:
    def __init__(self, folder, tables, store):
        if store == "sentinel":
            self._store = SentinelSet(folder / "store", down_after_ms=2000)
        elif store == "cluster":
            self._store = Cluster(folder / "store", replicas=1, node_timeout_ms=2000)
        else:
            self._store = Server(folder / "store")
        tables = tables | {"store": store_table(self._store.settings())}
        self.gateways = [GatewayProcess(folder / f"gateway-{n}", tables) for n in range(2)]
        self.kills = Counter()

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
        if isinstance(self._store, SentinelSet):
            self._store.fail_over().start()
            self._store.wait_until_whole()
        elif isinstance(self._store, Cluster):
            self._store.fail_over(ORDERS_KEY).start()
            self._store.wait_until_whole()
        else:
            self._store.kill()
            time.sleep(STORE_DOWN_FOR)
            self._store.start()

    def crash_everything(self):
        for gateway in self.gateways:
            self._kill(gateway)
        self.crash_store()
        self._start_gateways()

    def errors_logged(self):
        """By event. The faults of a run are all foreseen, so none should be logged as an error."""
        lines = (line for gateway in self.gateways for line in gateway.log().splitlines())
        return Counter(json.loads(line)["event"] for line in lines if _ERROR.search(line))

    def _kill(self, gateway):
        assert gateway.running, f"a gateway died by itself; see {gateway.log_path}"
        gateway.kill()
        self.kills["gateway"] += 1

    def _start_gateways(self):
        with ThreadPoolExecutor() as pool:
            dead = [gateway for gateway in self.gateways if gateway.process is None]
            list(pool.map(GatewayProcess.start, dead))
