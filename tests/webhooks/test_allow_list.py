import pytest

from gateway.config import ConfigError, read_config
from gateway.webhooks.allow_list import AllowList
from tests.support.receiver import Receiver
from tests.webhooks.support import KEY, P, attempts_of, emit, received, subscribe, tables


@pytest.mark.parametrize(
    ("entry", "host", "address", "permitted"),
    [
        ("127.0.0.0/30", "any.test", "127.0.0.2", True),
        ("127.0.0.0/30", "any.test", "127.0.0.4", False),
        ("127.0.0.1", "any.test", "::ffff:127.0.0.1", True),
        ("::/0", "any.test", "::ffff:127.0.0.1", False),
        ("127.0.0.0/8", "127.1", "127.1", False),
        ("hr.test", "hr.test.", "127.0.0.9", True),
        ("hr.test", "nothr.test", "127.0.0.9", False),
        ("*.hr.test", "a.hr.test", "127.0.0.9", False),
    ],
)
def test_what_an_entry_permits(entry, host, address, permitted):
    assert AllowList([entry]).permits(host, address) is permitted


@pytest.mark.parametrize("entry", ["https://hr.test", "hr.test:80", "127.0.0.1/8", "*", "127.1"])
def test_an_unclear_entry_is_refused(entry):
    with pytest.raises(ConfigError, match=r"webhook_delivery.allow\[0\]"):
        read_config(tables(allow=[entry]))


async def test_nothing_is_allowed_by_default(start, receiver):
    reply = await (await start()).client(KEY).post(f"{P}/webhooks", json={"url": receiver.url})
    assert (reply.status_code, reply.json()["code"]) == (422, "url_not_allowed")


async def test_a_url_outside_the_list_is_refused_when_made_or_changed(start, receiver, names):
    names["outside.test"] = "127.0.0.2"
    running = await start(allow=["127.0.0.1"])
    id = await subscribe(running, receiver)
    for host in ("127.0.0.2", "[::ffff:127.0.0.2]", "outside.test", "unknown.test", "xn--.test"):
        for method, path in (("POST", ""), ("PATCH", f"/{id}")):
            body = {"url": f"http://{host}:{receiver.port}/"}
            reply = await running.client(KEY).request(method, f"{P}/webhooks{path}", json=body)
            assert reply.json()["code"] == "url_not_allowed", host


@pytest.mark.parametrize("moved_to", ["127.0.0.2", "::ffff:127.0.0.2"])
async def test_a_name_that_later_resolves_elsewhere_is_not_reached(start, names, moved_to):
    running = await start(allow=["127.0.0.1"])
    async with Receiver(host="127.0.0.2") as outside:
        names["hr.test"] = "127.0.0.1"
        id = await subscribe(running, outside, url=f"http://hr.test:{outside.port}/")
        names["hr.test"] = moved_to
        await emit(running, 1)
        assert (await attempts_of(running, id))[0].outcome == "not_allowed"
        tested = await running.client(KEY).post(f"{P}/webhooks/{id}/test")
        assert tested.json()["outcome"] == "not_allowed"
        assert outside.deliveries == []


async def test_a_listed_name_is_reached(start, receiver, names):
    names["hr.test"] = "127.0.0.1"
    running = await start(allow=["HR.test"])
    await subscribe(running, receiver, url=f"http://hr.test:{receiver.port}/")
    await emit(running, 1)
    await received(receiver, 1)


async def test_narrowing_the_list_also_ends_open_connections(start, receiver):
    running = await start(allow=["127.0.0.0/8"])
    id = await subscribe(running, receiver)
    await emit(running, 1)
    await attempts_of(running, id)
    await running.reconfigure(tables(allow=["127.0.0.2"]))
    await emit(running, 2)
    assert (await attempts_of(running, id, at_least=2))[1].outcome == "not_allowed"
    assert len(receiver.deliveries) == 1
    await running.reconfigure(tables(allow=["127.0.0.1"]))
    await received(receiver, 1, 2)
