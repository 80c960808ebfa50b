import asyncio

import pytest

from tests.support.ports import HOST
from tests.support.relay import Relay


@pytest.fixture
async def relay():
    async def echo(reader, writer):
        writer.write(await reader.readline())
        writer.close()

    server = await asyncio.start_server(echo, HOST, 0)
    async with server, Relay(server.sockets[0].getsockname()[1]) as relay:
        yield relay


async def echoed(relay):
    reader, writer = await asyncio.open_connection(HOST, relay.port)
    try:
        writer.write(b"hello\n")
        return await reader.readline()
    finally:
        writer.close()


async def test_what_is_sent_into_a_silence_arrives_after_it(relay):
    with relay.silent():
        reply = asyncio.create_task(echoed(relay))
        done, _ = await asyncio.wait([reply], timeout=0.2)
        assert not done
    assert await reply == b"hello\n"


async def test_connections_are_reset_until_it_heals(relay):
    with relay.resetting(), pytest.raises(ConnectionResetError):
        await echoed(relay)
    assert await echoed(relay) == b"hello\n"
