"""Each fault that has been fixed stays fixed, and the judge can still see it."""

import pytest

from tests.machine.plants import PLANTS
from tests.machine.search import replay
from tests.machine.sequences import SEQUENCES

pytestmark = pytest.mark.slow


def test_every_plant_has_a_sequence():
    assert {plant for plant, _, _ in SEQUENCES} == set(PLANTS)


@pytest.mark.parametrize(("plant", "check", "steps"), SEQUENCES, ids=[s[0] for s in SEQUENCES])
def test_the_steps_fail_only_with_their_plant(own_store_server, plant, check, steps):
    failure = replay(own_store_server, steps)
    assert failure is None, str(failure)
    with PLANTS[plant]():
        failure = replay(own_store_server, steps)
    assert failure, "the plant went unnoticed"
    assert failure.kind == check, str(failure)
