"""Ports for servers that start later, restart, or are meant to be absent."""

import atexit
import contextlib
import secrets
import socket

HOST = "127.0.0.1"
# Below the range from which the system serves port 0 and outgoing connections, so that neither
# takes a port while its server is down.
PORTS = range(12000, 32000)


def free_port():
    """One that no other test process is given for as long as this one lives."""
    for _ in range(100):
        port = secrets.choice(PORTS)
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            # Holding the UDP port of the same number is the claim.
            held.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind((HOST, port))
            with socket.socket() as probe:
                probe.bind((HOST, port))
            atexit.register(held.pop_all().close)
            return port
    raise OSError(f"found no free port in {PORTS}")
