"""Real store servers on loopback: single, under Sentinel, or as a cluster.

Each is a context manager that starts on entry and kills its own processes on exit. `settings()`
gives StoreSettings for it, with a fresh key prefix and encryption key.
"""

import contextlib
import secrets
import signal
import subprocess
import time
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from gateway.store import StoreSettings, generate_key
from gateway.store.embedded import server_binary
from tests.support.ports import HOST, free_port

SAFE = {"appendonly": "yes", "appendfsync": "always", "save": '""', "repl-diskless-sync-delay": 0}


def wait_until(condition, *, timeout=180.0):
    """The first truthy result of `condition`. A server that cannot answer counts as not yet."""
    deadline = time.monotonic() + timeout
    while True:
        with contextlib.suppress(redis.ConnectionError, redis.TimeoutError):
            if result := condition():
                return result
        assert time.monotonic() < deadline, f"the store was not ready after {timeout} s"
        time.sleep(0.02)


class _Deployment:
    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *exc_info):
        self.kill()

    def settings(self, **overrides):
        fresh = {"key_prefix": f"t{secrets.token_hex(4)}", "encryption_keys": [generate_key()]}
        return StoreSettings(**fresh | self.location() | overrides)


class Server(_Deployment):
    """One process, Valkey unless `binary` says otherwise. It keeps its port, data and config."""

    def __init__(self, directory, *, binary=None, config=None, sentinel=False):
        self.directory = Path(directory)
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self.url = f"redis://{self.address}"
        self.process = None
        self.directory.mkdir(parents=True, exist_ok=True)
        options = {"bind": HOST, "port": self.port} | ({} if sentinel else SAFE) | (config or {})
        file = self.directory.absolute() / "server.conf"
        file.write_text("".join(f"{name} {value}\n" for name, value in options.items()))
        self._command = [binary or server_binary(), file, *(["--sentinel"] if sentinel else [])]

    def location(self):
        return {"url": self.url}

    def start(self):
        log = self.directory / "server.log"
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                self._command, cwd=self.directory, stdout=output, stderr=subprocess.STDOUT
            )

        def ready():
            assert self.process.poll() is None, log.read_text()
            try:
                return self.call("PING")
            except redis.AuthenticationError:
                return True

        wait_until(ready)

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def kill(self):
        """`kill -9`."""
        if self.process:
            self.process.kill()
            self.process.wait()

    def restart(self):
        self.kill()
        self.start()

    @contextlib.contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def call(self, *args):
        """One command on a connection of its own; the raw reply, decoded to text."""
        connection = redis.Connection(
            host=HOST,
            port=self.port,
            protocol=2,
            decode_responses=True,
            socket_timeout=5,
            retry=Retry(NoBackoff(), 0),
            driver_info=None,  # Redis 7.0 would count CLIENT SETINFO as an error
        )
        try:
            connection.send_command(*args)
            return connection.read_response()
        finally:
            connection.disconnect()

    def online_replicas(self):
        return self.call("INFO", "replication").count("state=online")


class SentinelSet(_Deployment):
    """A primary, two replicas and three Sentinels."""

    service = "rewards"

    def __init__(self, directory, *, binary=None, down_after_ms=1000):
        directory = Path(directory)
        first = Server(directory / "server-0", binary=binary)
        following = {"replicaof": f"{HOST} {first.port}"}
        self.servers = [first] + [
            Server(directory / f"server-{n}", binary=binary, config=following) for n in (1, 2)
        ]
        monitoring = {
            "sentinel monitor": f"{self.service} {HOST} {first.port} 2",
            "sentinel down-after-milliseconds": f"{self.service} {down_after_ms}",
            "sentinel failover-timeout": f"{self.service} 5000",
        }
        self.sentinels = [
            Server(directory / f"sentinel-{n}", binary=binary, config=monitoring, sentinel=True)
            for n in range(3)
        ]

    def location(self):
        addresses = [sentinel.address for sentinel in self.sentinels]
        return {"sentinels": addresses, "sentinel_service": self.service}

    def start(self):
        for server in self.servers:
            server.start()
        wait_until(lambda: self.servers[0].online_replicas() == 2)
        for sentinel in self.sentinels:
            sentinel.start()
        self.wait_until_whole()

    def kill(self):
        for server in self.sentinels + self.servers:
            server.kill()

    def primary(self):
        sentinel = next(sentinel for sentinel in self.sentinels if sentinel.running)
        _, port = sentinel.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.service)
        return next(server for server in self.servers if server.port == int(port))

    def replicas(self):
        primary = self.primary()
        return [server for server in self.servers if server is not primary]

    def fail_over(self):
        """Kill the primary and wait for its successor. Returns the dead one, to `start()` again."""
        old = self.primary()
        old.kill()
        wait_until(lambda: self.primary() is not old)
        return old

    def wait_until_whole(self):
        """Until both replicas follow the primary and every Sentinel knows all the others."""
        wait_until(lambda: self.primary().online_replicas() == 2)
        for sentinel in self.sentinels:
            wait_until(lambda s=sentinel: "slaves=2,sentinels=3" in s.call("INFO", "sentinel"))


class Cluster(_Deployment):
    """Three primaries, each with `replicas` replicas."""

    def __init__(self, directory, *, binary=None, replicas=0, node_timeout_ms=15000):
        self._bus_ports = [free_port() for _ in range(3 * (1 + replicas))]
        config = {"cluster-enabled": "yes", "cluster-node-timeout": node_timeout_ms}
        self.servers = [
            Server(Path(directory, f"node-{n}"), binary=binary, config=config | {"cluster-port": p})
            for n, p in enumerate(self._bus_ports)
        ]

    def location(self):
        first, *others = self.servers
        return {"url": first.url, "cluster": True, "cluster_nodes": [s.address for s in others]}

    def start(self):
        for server in self.servers:
            server.start()
        if "cluster_known_nodes:1\r" in self.servers[0].call("CLUSTER", "INFO"):
            self._form()
        self.wait_until_whole()

    def kill(self):
        for server in self.servers:
            server.kill()

    def owner(self, key):
        running = next(server for server in self.servers if server.running)
        slot = running.call("CLUSTER", "KEYSLOT", key)
        ranges = running.call("CLUSTER", "SLOTS")
        port = next(primary[1] for first, last, primary, *_ in ranges if first <= slot <= last)
        return next(server for server in self.servers if server.port == port)

    def fail_over(self, key):
        """Kill the key's primary and wait for its successor. Returns the dead one."""
        old = self.owner(key)
        old.kill()
        wait_until(lambda: self.owner(key) is not old)
        return old

    def wait_until_whole(self):
        """Until every replica follows its primary, and every node knows it."""
        replicas = len(self.servers) - 3
        wait_until(lambda: sum(server.online_replicas() for server in self.servers) == replicas)
        for server in self.servers:
            wait_until(lambda s=server: s.call("CLUSTER", "NODES").count("slave") == replicas)
            wait_until(lambda s=server: "fail" not in _cluster_flags(s))
            wait_until(lambda s=server: "cluster_state:ok" in s.call("CLUSTER", "INFO"))

    def _form(self):
        primaries, replicas = self.servers[:3], self.servers[3:]
        for n, server in enumerate(primaries):
            server.call("CLUSTER", "SET-CONFIG-EPOCH", n + 1)
            server.call("CLUSTER", "ADDSLOTSRANGE", n * 16384 // 3, (n + 1) * 16384 // 3 - 1)
        for n, server in enumerate(self.servers):
            for other, bus_port in zip(self.servers[:n], self._bus_ports, strict=False):
                server.call("CLUSTER", "MEET", HOST, other.port, bus_port)
        for n, replica in enumerate(replicas):
            name = primaries[n % 3].call("CLUSTER", "MYID")
            wait_until(lambda r=replica, name=name: name in r.call("CLUSTER", "NODES"))
            replica.call("CLUSTER", "REPLICATE", name)


def _cluster_flags(server):
    return " ".join(line.split()[2] for line in server.call("CLUSTER", "NODES").splitlines())
