import socket
import threading

import pytest

from gateway.webhooks.resolver import Resolver
from tests.support.stores import HOST
from tests.support.waiting import eventually
from tests.webhooks.support import emit, received

# More than an event loop has threads for look-ups.
STUCK = 33


@pytest.fixture
def dns(monkeypatch):
    """Knows hr.test. Asked for any other name under .test, it hangs until this is set."""
    real, released = socket.getaddrinfo, threading.Event()

    def getaddrinfo(host, *args, **options):
        if host.endswith(".test") and host != "hr.test":
            released.wait(60)
            raise socket.gaierror(socket.EAI_AGAIN, "no answer")
        return real(HOST, *args, **options)

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    yield released
    released.set()


async def test_names_that_hang_hold_up_no_other_endpoint(start, receiver, dns):
    def at(host, programme):
        return receiver.table(programme, url=f"http://{host}:{receiver.port}/hook")

    stuck = {f"stuck-{n}": at(f"stuck-{n}.test", "sales") for n in range(STUCK)}
    running = await start(stuck | {"hr": at("hr.test", "staff")}, timeout=0.5)
    webhooks = running.gateway.webhooks
    webhooks.sender.resolver = Resolver()
    try:
        await emit(running, 0, programme="sales")
        for id in stuck:
            await eventually(lambda id=id: has_failed(webhooks, id))
        await emit(running, 1)
        await received(receiver, 1)
    finally:
        dns.set()


async def has_failed(webhooks, id):
    return (await webhooks.attempts("sales", id)).data
