import pytest

from tests.chaos.plan import SHORT_RUN
from tests.chaos.run import run_chaos
from tests.chaos.stores import STORES
from tests.support.world import PROVIDERS


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("store", STORES)
async def test_the_guarantees_hold_through_faults_and_kills(store, tmp_path):
    report = await run_chaos(
        tmp_path, orders=SHORT_RUN, seed=1, store=store, time_limit=900, settle_limit=600, say=print
    )

    assert {name: found for name, found in report.verdict.items() if found} == {}
    # A run in which little happened would prove little.
    evidence, account = report.evidence, report.evidence.account
    placed = SHORT_RUN + len(evidence.holds) + report.extra_orders
    assert len(evidence.acknowledged) == len(account.orders) == placed
    holds = [order["hold"] for order in account.orders if order["hold"]]
    assert any(hold["released_at"] for hold in holds)
    assert "expired" in {hold["approval"]["decision"] for hold in holds if hold["approval"]}
    assert float(account.reserved) > 0
    assert all(len(evidence.ledgers[name]) > SHORT_RUN / 10 for name in PROVIDERS)
    assert report.kills == {"gateway": 3, "store": 2}
    assert evidence.fired.total() > report.provider_calls / 10
    assert sum(map(len, account.codes.values())) > SHORT_RUN / 10
    messages = {mail.message_id for mail in evidence.mailed}
    assert SHORT_RUN / 4 < len(messages) < len(evidence.mailed)
    assert {"succeeded", "refused", "unconfirmed"} == set(account.operations.values())
    assert {"ordered", "refunded"} <= {entry["type"] for entry in account.journal}
    assert any("not_found" in case["reasons"] for case in account.cases)
