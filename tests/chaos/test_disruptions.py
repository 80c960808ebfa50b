from collections import Counter

from tests.chaos.disruptions import KINDS, kinds_for


def test_a_run_ten_times_as_long_has_ten_times_each_disruption_and_one_rename():
    short, long = (Counter(kinds_for(orders, has_one_server=True)) for orders in (8_800, 88_000))
    assert short == dict.fromkeys(KINDS, 2) | {"rename": 1}
    assert long == dict.fromkeys(KINDS, 20) | {"rename": 1}
