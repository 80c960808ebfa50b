"""A short run with disasters, and that its judge can say no."""

import pytest

from tests.chaos.disasters.run import run_disasters
from tests.chaos.evidence import Account, Disaster, Evidence, Mailed, Posted
from tests.chaos.judge import DISASTER_CHECKS, judge
from tests.chaos.plan import SHORT_RUN
from tests.chaos.test_judge import READ_AT, SENT_AT, case, entry, offences, order, purchase, row


@pytest.mark.timeout(900)
async def test_a_lost_disk_and_a_snapshot_lose_no_purchase_and_buy_nothing_twice(tmp_path):
    evidence, verdict = await run_disasters(
        tmp_path, orders=SHORT_RUN, seed=1, time_limit=600, settle_limit=180, say=print
    )

    assert {name: found for name, found in verdict.items() if found} == {}
    # A run in which little happened would prove little.
    assert [each.kind for each in evidence.disasters] == ["lost disk", "snapshot"]
    assert len(evidence.entries) > SHORT_RUN / 4
    assert any(each["recovered"] for each in evidence.account.orders)
    assert any(each.like for each in evidence.posted.values())
    outcomes = (each["last_outcome"] for each in evidence.account.cases)
    assert "restored" in [each["code"] for each in outcomes if each]


@pytest.fixture
def evidence():
    """Kept; rebuilt; unsent and gone; bought with its reference hidden; and its look-alike."""
    kept, alike = (
        order("buyer0", "fulfilled", "70", "giftpro"),
        order("buyer4", "unconfirmed", None),
    )
    rebuilt = order("buyer1", "fulfilled", "71") | {"reference": None, "recovered": True}
    times = {"buyer0": -60, "buyer1": -9, "buyer2": -9, "buyer3": -1, "buyer4": 30}
    posted = {
        key: Posted(SENT_AT + at, order_id=f"o-{key}", acknowledged_at=SENT_AT + at)
        for key, at in times.items()
    }
    posted["buyer4"].like = ("buyer3", "gps")
    voucher = purchase("buyer0", "70", status="Complete", price="12.50", codes=["CODE0"])
    return Evidence(
        wanted={key: {"gps": 1} for key in times} | {"buyer0": {"giftpro": 1}},
        posted=posted,
        turned_away=[],
        disasters=[Disaster("lost disk", SENT_AT, SENT_AT + 1)],
        unrecognised=[("gps", "73")],
        ledgers={
            "giftpro": [voucher],
            "gps": [purchase("buyer1", "71"), purchase("buyer3", "73", reference_hidden=True)],
        },
        mailed=[Mailed("buyer0@example.com", "<1>", SENT_AT - 1, ["CODE0"])],
        account=Account(
            orders=[kept, rebuilt, alike],
            cases=[case("buyer4", "not_found")],
            codes={"o-buyer0": [{"item_id": "i-buyer0", "value": "CODE0"}]},
            operations={},
            spend=dict.fromkeys(("day", "month", "all"), 68.75),
            journal=[
                entry("buyer0", "ordered", "13.75", "giftpro"),
                entry("buyer1", "ordered", "27.50"),
                entry("buyer4", "ordered", "27.50"),
            ],
            report=[row("giftpro", "13.75", 1), row("gps", "55.00", 2)],
            read_at=READ_AT,
        ),
        errors_logged={},
    )


def part(evidence, number):
    return evidence.account.orders[number]["fulfilments"][0]


def snapshot(evidence, seconds_before, noticed=True):
    evidence.disasters[0].snapshot_at = SENT_AT - seconds_before
    evidence.disasters[0].noticed = noticed


def acknowledged(key, at):
    return lambda e: setattr(e.posted[key], "acknowledged_at", SENT_AT + at)


def hold_overdue(evidence):
    evidence.posted["buyer0"].send_at = SENT_AT
    part(evidence, 0).update(status="held")


OFFENCES = {
    "duplicates": {
        "bought again": lambda e: e.ledgers["gps"].append(purchase("buyer1", "75")),
        "a look-alike bought": lambda e: e.ledgers["gps"].append(
            purchase("buyer3", "75", reference="f-buyer4")
        ),
    },
    "purchases off the books": {
        "not rebuilt": lambda e: e.account.orders.pop(1),
        "under a new id": lambda e: e.account.orders[1].update(id="other"),
        "not linked": lambda e: part(e, 1).update(provider_order_id=None),
        "not followed": lambda e: e.ledgers["gps"][0].update(status="cancelled"),
        "findable, yet only reported": lambda e: e.ledgers["gps"][1].update(reference_hidden=False),
        "hidden, and not reported": lambda e: e.unrecognised.clear(),
        "hidden, and not on offer": lambda e: e.ledgers["gps"][1].update(reference="f-buyer4"),
    },
    "orders lost from before the copy": {
        "unsent": acknowledged("buyer2", -11),
        "though rebuilt": acknowledged("buyer1", -11),
        "from before the snapshot": lambda e: snapshot(e, 5),
        "after the last disaster": lambda e: e.account.orders.pop(),
    },
    "orders left waiting": {
        "queued": lambda e: part(e, 0).update(status="queued"),
        "unconfirmed": lambda e: e.account.cases.clear(),
        "held past its time": hold_overdue,
    },
    "look-alikes with no case": {
        "none raised": lambda e: e.account.cases.clear(),
        "never taken": lambda e: setattr(e.posted["buyer4"], "order_id", None),
    },
    "snapshots not noticed": {"one": lambda e: snapshot(e, 20, noticed=False)},
    "wrong books": {
        "a rebuilt order not entered": lambda e: e.account.journal.pop(1),
        "nor counted as spent": lambda e: e.account.spend.update(month=41.25),
        "nor reported": lambda e: e.account.report.pop(),
    },
    "wrong codes": {"another": lambda e: e.account.codes["o-buyer0"][0].update(value="0EDOC")},
    "missing codes": {"none served": lambda e: e.account.codes.clear()},
    "mail to the wrong person": {"one": lambda e: setattr(e.mailed[0], "to", "buyer2@example.com")},
    "mail repeated": {"even under its id": lambda e: e.mailed.append(e.mailed[0])},
    "sound requests turned away": {"one": lambda e: e.turned_away.append("buyer5 got 409")},
    "errors logged": {"one": lambda e: e.errors_logged.update(task_failed=1)},
}


def test_records_that_agree_are_clean(evidence):
    assert offences(evidence) == {}


@pytest.mark.parametrize(
    ("count", "name"), [(count, name) for count in DISASTER_CHECKS for name in OFFENCES[count]]
)
def test_an_offence_is_counted(evidence, count, name):
    OFFENCES[count][name](evidence)
    assert count in offences(evidence)


def test_a_snapshot_may_lack_whatever_came_after_it(evidence):
    snapshot(evidence, 20)
    acknowledged("buyer2", -19)(evidence)
    assert offences(evidence) == {}


def test_saved_evidence_gets_the_same_verdict(evidence, tmp_path):
    snapshot(evidence, 5)
    verdict = judge(evidence)
    evidence.save(tmp_path)
    assert judge(Evidence.load(tmp_path)) == verdict
