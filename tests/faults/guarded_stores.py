"""Sentinel and Cluster as the manual has them: mutual TLS, and the documented ACL users.

Each server keeps its plain port and default user, for the test's own commands.
"""

from tests.store.manual import documented_rules
from tests.support.certificates import write_certificate
from tests.support.stores import HOST, Cluster, SentinelSet, free_port

PASSWORD = "test-store-password"


class _Guarded:
    def __init__(self, directory, **options):
        super().__init__(directory, **options)
        self._certificate, self._key = write_certificate(directory)
        self._tls_ports = {}
        for server in self.servers:
            self._guard(server, "gateway")

    def location(self):
        return {
            "username": "gateway",
            "password": PASSWORD,
            "key_prefix": "rg",
            "tls": True,
            "tls_ca_file": self._certificate,
            "tls_cert_file": self._certificate,
            "tls_key_file": self._key,
        }

    def denials(self):
        return [entry for server in self._tls_ports for entry in server.call("ACL", "LOG")]

    def _addresses(self, servers):
        return [f"{HOST}:{self._tls_ports[server]}" for server in servers]

    def _guard(self, server, user):
        self._tls_ports[server] = free_port()
        options = {
            "tls-port": self._tls_ports[server],
            "tls-cert-file": self._certificate,
            "tls-key-file": self._key,
            "tls-ca-cert-file": self._certificate,
            "tls-replication": "yes",
            "tls-cluster": "yes",
            f"user {user}": " ".join(documented_rules(user, PASSWORD)),
        }
        first = self.servers[0]
        file = server.directory / "server.conf"
        following = file.read_text().replace(
            f"{HOST} {first.port}", f"{HOST} {self._tls_ports[first]}"
        )
        file.write_text(following + "".join(f"{k} {v}\n" for k, v in options.items()))


class GuardedSentinelSet(_Guarded, SentinelSet):
    def __init__(self, directory, **options):
        super().__init__(directory, down_after_ms=10_000, **options)
        for sentinel in self.sentinels:
            self._guard(sentinel, "watcher")

    def location(self):
        return super().location() | {
            "sentinels": self._addresses(self.sentinels),
            "sentinel_service": self.service,
            "sentinel_username": "watcher",
            "sentinel_password": PASSWORD,
        }

    def primary(self):
        _, port = self.sentinels[0].call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.service)
        return next(server for server in self.servers if self._tls_ports[server] == int(port))


class GuardedCluster(_Guarded, Cluster):
    def location(self):
        first, *others = self._addresses(self.servers)
        nodes = {"url": f"rediss://{first}", "cluster": True, "cluster_nodes": others}
        return super().location() | nodes
