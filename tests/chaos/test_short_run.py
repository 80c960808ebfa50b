import pytest

from tests.chaos.deployment import STORES
from tests.chaos.run import run_chaos
from tests.support.world import PROVIDERS

ORDERS = 300


@pytest.mark.timeout(900)
@pytest.mark.parametrize("store", STORES)
async def test_the_guarantees_hold_through_faults_and_kills(store, tmp_path):
    report = await run_chaos(
        tmp_path, orders=ORDERS, seed=1, store=store, time_limit=480, settle_limit=240
    )

    assert {name: found for name, found in report.verdict.offences().items() if found} == {}
    assert report.errors_logged == {}
    # A run in which little happened would prove little.
    evidence, weather = report.evidence, report.weather
    assert len(evidence.acknowledged) == len(evidence.orders) == ORDERS
    assert all(len(evidence.ledgers[name]) > ORDERS / 10 for name in PROVIDERS)
    assert report.kills == {"gateway": 4, "store": 2}
    assert weather.faults.total() > weather.calls / 10
    assert any("not_found" in case["reasons"] for case in evidence.cases)
