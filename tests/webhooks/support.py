import socket

import msgspec
from aiohttp.abc import AbstractResolver

from tests.support.stores import free_port
from tests.support.waiting import eventually

KEY = "webhook-test-key-0001"
READER_KEY = "webhook-test-key-0002"
P = "/v1/programmes/staff"
_NOBODY = f"http://127.0.0.1:{free_port()}"


class Note(msgspec.Struct):
    n: int


def tables(webhooks=None, **delivery):
    """No catalogue is needed, so nothing answers for the provider."""
    return {
        "providers": {"gps": {"kind": "gps", "base_url": _NOBODY, "token": "unused"}},
        "programmes": {"staff": {"providers": ["gps"]}, "sales": {"providers": ["gps"]}},
        "clients": {
            "portal": {
                "key": KEY,
                "programmes": ["staff", "sales"],
                "scopes": ["webhooks:write", "orders:read"],
            },
            "reader": {"key": READER_KEY, "programmes": ["staff"], "scopes": ["catalogue:read"]},
        },
        "webhooks": webhooks or {},
        "webhook_delivery": {"retry_first": 0.02, "retry_longest": 0.05, **delivery},
    }


async def emit(running, *numbers, type="order.updated", programme="staff"):
    for n in numbers:
        await running.gateway.events.append(programme, type, Note(n))


def numbers(receiver):
    return sorted(event["data"]["n"] for event in receiver.events() if "n" in event["data"])


async def received(receiver, *expected):
    await eventually(lambda: len(numbers(receiver)) >= len(expected))
    assert numbers(receiver) == sorted(expected)


async def endpoint_with(running, id="hr", **fields):
    async def matching():
        endpoint = (await running.client(KEY).get(f"{P}/webhooks/{id}")).json()
        return endpoint if fields.items() <= endpoint.items() else None

    return await eventually(matching)


async def attempts_of(running, id="hr", *, at_least=1):
    """Oldest first."""

    async def enough():
        page = await running.gateway.webhooks.attempts("staff", id, limit=200)
        return page.data[::-1] if len(page.data) >= at_least else None

    return await eventually(enough)


async def subscribe(running, receiver, **fields):
    reply = await running.client(KEY).post(f"{P}/webhooks", json={"url": receiver.url, **fields})
    assert reply.status_code == 201, reply.text
    receiver.secret = reply.json()["secret"]
    return reply.json()["id"]


class FakeResolver(AbstractResolver):
    def __init__(self, addresses):
        self.addresses = addresses

    async def resolve(self, host, port=0, family=socket.AF_INET):
        if host not in self.addresses:
            raise OSError("no such name")
        address = self.addresses[host]
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        found = {"hostname": host, "host": address, "port": port, "family": family}
        return [found | {"proto": 0, "flags": socket.AI_NUMERICHOST}]

    async def close(self):
        pass
