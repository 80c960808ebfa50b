"""The judge can say no: each offence, planted in clean evidence, raises its count."""

from copy import deepcopy

import pytest

from tests.chaos.judge import Evidence, judge

BEFORE, RAISED, AFTER = (f"2026-01-01T12:0{minute}:00Z" for minute in range(3))


def order(key, status, placed_as):
    fulfilment = {"id": f"f-{key}", "provider": "gps", "provider_order_id": placed_as}
    return {
        "id": f"o-{key}",
        "reference": key,
        "version": 2,
        "status": status,
        "items": [{"fulfilment_id": fulfilment["id"], "quantity": 1}],
        "fulfilments": [fulfilment | {"status": status}],
        "history": [],
    }


def purchase(key, number, **changes):
    return {
        "id": number,
        "reference": f"f-{key}",
        "reference_hidden": False,
        "request": {"name": f"Test {key}"},
        "units": 1,
        "status": "dispatched",
        "item_statuses": [],
        "created_at": BEFORE,
    } | changes


@pytest.fixture
def evidence():
    """One order fulfilled, one refused, and one in review with its purchase on offer."""
    orders = [
        order("buyer0", "fulfilled", "70"),
        order("buyer1", "failed", None),
        order("buyer2", "unconfirmed", None),
    ]
    raised = {"type": "review", "code": "not_found", "fulfilment_id": "f-buyer2", "at": RAISED}
    orders[2]["history"].append(raised)
    case = {"id": "f-buyer2", "order_id": "o-buyer2", "provider": "gps", "attempts": 1}
    return Evidence(
        wanted={each["reference"]: {"gps": 1} for each in orders},
        acknowledged={each["reference"]: [deepcopy(each)] for each in orders},
        ledgers={
            "gps": [purchase("buyer0", "70"), purchase("buyer2", "72", reference_hidden=True)]
        },
        refusals=1,
        events=[
            {"id": each["id"], "version": version, "status": status}
            for each in orders
            for version, status in ((1, "queued"), (2, each["status"]))
        ],
        orders=orders,
        cases=[case | {"reasons": ["not_found"], "candidates": [{"provider_order_id": "72"}]}],
    )


def fulfilment(evidence, number):
    return evidence.orders[number]["fulfilments"][0]


DOUBTED = {"type": "status", "status": "unconfirmed", "fulfilment_id": "f-buyer1"}
OFFENCES = {
    "duplicates": {
        "bought twice": lambda e: e.ledgers["gps"].append(purchase("buyer0", "71")),
        "under another reference": lambda e: e.ledgers["gps"].append(
            purchase("buyer0", "71", reference="other")
        ),
        "at another provider": lambda e: e.ledgers.update(giftpro=[purchase("buyer0", "71")]),
        "recorded twice": lambda e: e.orders.append(e.orders[1] | {"id": "other"}),
    },
    "acknowledged_orders_lost": {
        "gone": lambda e: e.orders.pop(0),
        "rolled back": lambda e: e.orders[0].update(version=1),
        "cut short": lambda e: e.wanted["buyer0"].update(giftpro=1),
        "unlinked": lambda e: fulfilment(e, 0).update(provider_order_id=None),
        "never sent": lambda e: fulfilment(e, 1).update(status="queued"),
        "failed though nobody refused": lambda e: setattr(e, "refusals", 0),
    },
    "provider_orders_unknown_to_the_gateway": {
        "not linked": lambda e: e.ledgers["gps"].append(purchase("buyer1", "71")),
        "not offered": lambda e: e.cases[0].update(candidates=[]),
        "findable, yet only offered": lambda e: e.ledgers["gps"][1].update(reference_hidden=False),
    },
    "missing_events": {
        "the first": lambda e: e.events.pop(0),
        "the last": lambda e: e.events.pop(),
        "the last is wrong": lambda e: e.events[1].update(status="failed"),
        "a version reused": lambda e: e.events.append(e.events[0] | {"status": "accepted"}),
        "a version forgotten": lambda e: e.events.append(e.events[1] | {"version": 3}),
        "an order forgotten": lambda e: e.events.append(e.events[0] | {"id": "other"}),
    },
    "final_statuses_that_disagree": {
        "another ending": lambda e: e.ledgers["gps"][0].update(status="cancelled"),
        "other units": lambda e: e.ledgers["gps"][0].update(units=0),
        "no such purchase": lambda e: e.ledgers["gps"].pop(0),
        "failed yet bought": lambda e: e.ledgers["gps"].append(purchase("buyer1", "71")),
        "failed by a guess": lambda e: e.orders[1]["history"].append(DOUBTED),
        "unknown with no case": lambda e: e.cases.clear(),
    },
    "resent_from_review": {
        "by the ledger": lambda e: e.ledgers["gps"][1].update(created_at=AFTER),
        "by the case": lambda e: e.cases[0].update(attempts=2),
    },
}


def test_records_that_agree_are_clean(evidence):
    assert judge(evidence).clean


@pytest.mark.parametrize(("count", "name"), [(c, name) for c in OFFENCES for name in OFFENCES[c]])
def test_an_offence_is_counted(evidence, count, name):
    OFFENCES[count][name](evidence)
    verdict = judge(evidence)
    assert getattr(verdict, count)
    assert not verdict.clean
