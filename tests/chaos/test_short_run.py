import pytest

from tests.chaos.deployment import STORES
from tests.chaos.plan import FIRST_ORDERS as ORDERS
from tests.chaos.run import run_chaos
from tests.support.world import PROVIDERS


@pytest.mark.timeout(900)
@pytest.mark.parametrize("store", STORES)
async def test_the_guarantees_hold_through_faults_and_kills(store, tmp_path):
    report = await run_chaos(
        tmp_path, orders=ORDERS, seed=1, store=store, time_limit=480, settle_limit=240
    )

    assert {name: found for name, found in report.verdict.items() if found} == {}
    # A run in which little happened would prove little.
    evidence, account = report.evidence, report.evidence.account
    assert len(evidence.acknowledged) == len(account.orders) == ORDERS
    assert all(len(evidence.ledgers[name]) > ORDERS / 10 for name in PROVIDERS)
    assert report.kills == {"gateway": 3, "store": 2}
    assert evidence.fired.total() > report.provider_calls / 10
    assert sum(map(len, account.codes.values())) > ORDERS / 10
    assert {"succeeded", "refused", "unconfirmed"} == set(account.operations.values())
    assert any("not_found" in case["reasons"] for case in account.cases)
