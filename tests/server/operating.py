"""What the tests of real processes share."""

import socket
import subprocess

import httpx

from tests.support.stores import HOST

ADMIN_KEY = "operator-key-0123456789"


def tables(*, clients=None, **server):
    operator = {"key": ADMIN_KEY, "scopes": ["admin"]}
    return {"server": server, "clients": {"operator": operator} | (clients or {})}


def post_reload(gateway, key=ADMIN_KEY):
    """On a new connection, so that any worker may answer."""
    headers = {"Authorization": f"Bearer {key}"}
    return httpx.post(f"{gateway.url}/v1/admin/reload", headers=headers, verify=False, timeout=60)


def get(gateway, path):
    return httpx.get(gateway.url + path, verify=False, timeout=60)


def worker_pids(gateway):
    return [event["worker"] for event in gateway.events("worker_started")]


def workers_of(gateway):
    """Those that are still starting too."""
    command = ["pgrep", "-P", str(gateway.process.pid), "-f", "gateway.server.worker"]
    return set(map(int, subprocess.run(command, capture_output=True).stdout.split()))


def state_of(pid):
    """Its first letter in `ps`; empty once the process has ended."""
    listed = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return listed.stdout.strip()[:1].replace("Z", "")


def refuses_connections(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) != 0
