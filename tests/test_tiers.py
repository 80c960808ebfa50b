"""Each test here looks at the markers that it was given itself."""

import pytest

from tests.support.processes import GatewayProcess
from tests.support.tiers import MARKED_BY


def kinds_of(request):
    return {marker.name for marker in request.node.iter_markers()} & MARKED_BY.keys()


@pytest.fixture
def gateway_type():
    return GatewayProcess


def test_a_fixture_that_leads_to_a_process_keeps_a_test_out_of_quick(request, gateway_type):
    assert kinds_of(request) == {"process"}
    assert not request.config.getoption("--quick")


def test_a_gateway_in_this_process_on_the_shared_store_is_quick(request, world):
    assert kinds_of(request) == set()
