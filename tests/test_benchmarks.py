import pytest

from benchmarks.figures import Figure, InvalidRun
from benchmarks.load import Load
from benchmarks.rig import Rig
from tests.support.programs import require_program

EMPTY_LIST = "/api/v2/orders"


@pytest.fixture(scope="module")
def stub():
    require_program("wrk")
    with Rig() as rig:
        yield rig.collector


@pytest.mark.parametrize(
    ("load", "fault"),
    [
        (Load(["/nothing"], callers=1), r"[1-9]\d* wrong"),
        (Load([EMPTY_LIST], callers=1, status=200, text="accepted"), r"[1-9]\d* wrong"),
        (Load([EMPTY_LIST], callers=1, sizes=[1000]), "came to"),
    ],
)
def test_a_wrong_reply_never_scores(stub, load, fault):
    with pytest.raises(InvalidRun, match=fault):
        load.run(stub, 1)


def test_right_replies_score(stub):
    assert Load([EMPTY_LIST], callers=1, status=200, text="[]", sizes=[2]).run(stub, 1).rate > 0


def test_a_target_is_on_the_ratio_of_the_medians():
    rounds = {"ours": [1, 8, 90], "theirs": [10, 10, 1]}
    assert Figure("", "", **rounds, at_least=0.8).met
    assert not Figure("", "", **rounds, at_least=0.81).met
    assert not Figure("", "", **rounds, at_most=0.79).met
    assert not Figure("", "", [1], at_most=0).met
