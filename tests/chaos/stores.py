"""The three kinds of store, and a `kill -9` of the primary that holds the orders.

Failures are looked for only while that primary is dead. Otherwise a busy machine could make a live
one seem dead, and so split the store into two halves that both take writes.
"""

import time

from tests.chaos.names import PROGRAMME
from tests.support.ports import HOST
from tests.support.stores import Cluster, SentinelSet, Server, wait_until

DOWN_FOR = 0.5
# For how long a returning primary takes itself for one. Sentinel would take ten times as long.
STALE_FOR = 1
# How long a server must be silent to count as dead.
SOON_MS, NEVER_MS = 2000, 3_600_000
# In the cluster slot that holds the programme's orders.
ORDERS_KEY = f"{{{PROGRAMME}}}"


def ask(server, *command):
    """Again and again, if the server is too busy to answer."""
    return wait_until(lambda: [server.call(*command)])[0]


class SingleStore(Server):
    def crash_primary(self):
        self.kill()
        time.sleep(DOWN_FOR)
        self.start()


class SentinelStore(SentinelSet):
    def __init__(self, directory):
        super().__init__(directory, down_after_ms=NEVER_MS)

    def crash_primary(self):
        old = wait_until(self.primary)
        old.kill()
        self._give_up_after(SOON_MS)
        new = wait_until(lambda: (primary := self.primary()) is not old and primary)
        self._give_up_after(NEVER_MS)
        old.start()
        time.sleep(STALE_FOR)
        ask(old, "REPLICAOF", HOST, new.port)
        self.wait_until_whole()

    def _give_up_after(self, milliseconds):
        for each in self.sentinels:
            ask(each, "SENTINEL", "SET", self.service, "down-after-milliseconds", milliseconds)


class ClusterStore(Cluster):
    def __init__(self, directory):
        super().__init__(directory, replicas=1, node_timeout_ms=SOON_MS)

    def start(self):
        super().start()
        self._give_up_after(NEVER_MS)

    def primary(self):
        return self.owner(ORDERS_KEY)

    def crash_primary(self):
        old = wait_until(self.primary)
        old.kill()
        self._give_up_after(SOON_MS)
        wait_until(lambda: self.primary() is not old)
        old.start()
        self.wait_until_whole()
        self._give_up_after(NEVER_MS)

    def _give_up_after(self, milliseconds):
        for each in self.servers:
            if each.running:
                ask(each, "CONFIG", "SET", "cluster-node-timeout", milliseconds)


STORES = {"single": SingleStore, "sentinel": SentinelStore, "cluster": ClusterStore}
