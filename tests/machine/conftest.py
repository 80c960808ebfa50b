import pytest

from tests.machine.run import own_store


@pytest.fixture(scope="module")
def own_store_server():
    with own_store() as server:
        yield server
