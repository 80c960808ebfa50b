import contextlib

import httpx
import pytest

from gateway.sandbox import Sandbox
from tests.faults.site import Site
from tests.support.receiver import Receiver


@pytest.fixture
async def site(tmp_path, store_binary):
    async with (
        Sandbox() as sandbox,
        Receiver() as receiver,
        httpx.AsyncHTTPTransport(verify=False) as transport,
    ):
        with contextlib.ExitStack() as stack:
            yield Site(tmp_path, stack, sandbox, receiver, transport, store_binary)
