import contextlib

import pytest

from tests.support.processes import GatewayProcess


@pytest.fixture
def gateways(tmp_path):
    """Makes GatewayProcesses, not yet started, and cleans up after them."""
    with contextlib.ExitStack() as stack:

        def make(tables, *, folder="gateway", **options):
            gateway = GatewayProcess(tmp_path / folder, tables, **options)
            stack.callback(gateway.close)
            return gateway

        yield make
