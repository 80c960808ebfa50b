"""The state machine on a fixed seed. `scripts/machine` runs it for longer, on fresh ones."""

import pytest

from tests.machine.search import Tally, search, shrink

pytestmark = pytest.mark.slow


def test_random_steps_break_no_promise(own_store_server):
    tally = Tally()
    if failure := search(own_store_server, tally, seed_value=1):
        pytest.fail(str(shrink(own_store_server, failure)))
    assert tally.acted.total() > 100
