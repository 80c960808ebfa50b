from contextlib import AsyncExitStack

import pytest

from providers.contract import connect
from tests.support.sandbox import Control


@pytest.fixture
def table(sandbox, kind):
    return sandbox.connections[kind]


@pytest.fixture
def simulator(sandbox, kind):
    return Control(sandbox.control_url, kind)


@pytest.fixture
async def configured(table):
    """Makes adapters with settings on top of the sandbox's."""
    async with AsyncExitStack() as stack:
        yield lambda **settings: stack.enter_async_context(connect(table | settings))


@pytest.fixture
async def adapter(configured):
    return await configured()


@pytest.fixture(autouse=True)
def no_pause_between_reads(monkeypatch):
    monkeypatch.setattr("providers.http.backoff", lambda *_, **__: 0)
