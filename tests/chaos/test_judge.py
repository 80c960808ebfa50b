"""The judge can say no: each offence, planted in clean evidence, raises its count."""

from collections import Counter
from copy import deepcopy
from dataclasses import replace
from datetime import datetime

import pytest

from tests.chaos.evidence import Account, Asked, Disruption, Evidence, Held, Mailed, MoveMade
from tests.chaos.judge import CHECKS, DISASTER_CHECKS, judge
from tests.chaos.judge.cases import SPARE_CASES, unexplained_cases
from tests.chaos.plants import PLANTS
from tests.chaos.settling import is_final
from tests.support.world import gbp

BEFORE, RAISED, AFTER = (f"2026-01-01T12:0{minute}:00Z" for minute in range(3))
SENT_AT, READ_AT = (datetime.fromisoformat(each).timestamp() for each in (BEFORE, AFTER))
PRICES = {"gps": ("25.00", "27.50"), "giftpro": ("12.50", "13.75")}
REDEEMED = {"code": "CODE3", "amount": "4.50"}
TOPPED_UP = {"code": "CODE3", "amount": "2.00"}


def order(key, status, placed_as, provider="gps"):
    fulfilment = {"id": f"f-{key}", "provider": provider, "provider_order_id": placed_as}
    item = {"id": f"i-{key}", "fulfilment_id": fulfilment["id"], "quantity": 1}
    return {
        "id": f"o-{key}",
        "reference": key,
        "version": 2,
        "status": status,
        "cost": gbp(PRICES[provider][0]),
        "total": gbp(PRICES[provider][1]),
        "net_total": gbp("0.00" if status == "failed" else PRICES[provider][1]),
        "items": [item | {"handover": {"status": "sent"}}],
        "fulfilments": [fulfilment | {"status": status}],
        "history": [],
        "created_at": BEFORE,
    }


def purchase(key, number, **changes):
    return {
        "id": number,
        "reference": f"f-{key}",
        "reference_hidden": False,
        "request": {"name": f"Test {key}"},
        "units": 1,
        "price": "25.00",
        "codes": [],
        "codes_withheld": False,
        "status": "dispatched",
        "item_statuses": [],
        "created_at": BEFORE,
    } | changes


def case(key, reason, **changes):
    return {
        "id": f"f-{key}",
        "kind": "order",
        "order_id": f"o-{key}",
        "provider": "gps",
        "provider_order_id": None,
        "provider_status": None,
        "attempts": 1,
        "first_sent_at": BEFORE,
        "last_outcome": {"code": "connection_lost"},
        "reasons": [reason],
        "candidates": [],
    } | changes


def entry(key, kind, amount, provider="gps"):
    owner = {"order_id": f"o-{key}", "operation_id": None}
    if kind == "topped_up":
        owner = {"order_id": None, "operation_id": key}
    return (
        {"id": f"{key} {kind} {amount}", "type": kind, "amount": gbp(amount)}
        | owner
        | {"provider": provider}
    )


def row(provider, total, orders, top_ups="0.00"):
    return {"provider": provider, "total": gbp(total), "orders": orders, "top_ups": gbp(top_ups)}


@pytest.fixture
def evidence():
    """Fulfilled; refused; in review with its purchase on offer; a voucher, spent and topped up."""
    orders = [
        order("buyer0", "fulfilled", "70"),
        order("buyer1", "failed", None),
        order("buyer2", "unconfirmed", None),
        order("buyer3", "fulfilled", "73", "giftpro"),
    ]
    raised = {"type": "review", "code": "not_found", "fulfilment_id": "f-buyer2", "at": RAISED}
    orders[2]["history"].append(raised)
    lost = {"kind": "drop_after", "operation": "create_order", "path": {}}
    answers, topped = ([{"id": name, "status": "queued"}] for name in ("op", "top"))
    return Evidence(
        wanted={each["reference"]: {each["fulfilments"][0]["provider"]: 1} for each in orders},
        acknowledged={each["reference"]: [deepcopy(each)] for each in orders},
        operations=[
            Asked("buyer3", "redeem", "giftpro", "f-buyer3", dict(REDEEMED), answers),
            Asked("buyer3", "top_up", "giftpro", "f-buyer3", dict(TOPPED_UP), topped),
        ],
        turned_away=[],
        ledgers={
            "gps": [purchase("buyer0", "70"), purchase("buyer2", "72", reference_hidden=True)],
            "giftpro": [
                purchase("buyer3", "73", status="Complete", price="12.50", codes=["CODE3"])
            ],
        },
        actions={
            "giftpro": [
                {"kind": "redeem", "order_id": "73", **REDEEMED},
                {"kind": "top_up", "order_id": "73", **TOPPED_UP},
            ]
        },
        faulted_writes={
            "gps": [
                lost | {"request": {"name": "Test buyer2"}},
                lost | {"kind": "refuse", "request": {"name": "Test buyer1"}},
            ]
        },
        fired=Counter([("gps", "create_order", "refuse")]),
        due=[("gps", "create_order", "refuse")],
        disruptions=[],
        events=[
            {"id": each["id"], "version": version, "status": status}
            | {"total": each["total"], "heard_at": SENT_AT}
            for each in orders
            for version, status in ((1, "queued"), (2, each["status"]))
        ],
        account=Account(
            orders=orders,
            cases=[case("buyer2", "not_found", candidates=[{"provider_order_id": "72"}])],
            codes={"o-buyer3": [{"item_id": "i-buyer3", "value": "CODE3"}]},
            operations={"op": "succeeded", "top": "succeeded"},
            spend=dict.fromkeys(("day", "month", "all"), 68.75),
            journal=[
                entry("buyer0", "ordered", "27.50"),
                entry("buyer1", "ordered", "27.50"),
                entry("buyer1", "released", "-27.50"),
                entry("buyer2", "ordered", "27.50"),
                entry("buyer3", "ordered", "13.75", "giftpro"),
                entry("top", "topped_up", "2.00", "giftpro"),
            ],
            report=[row("giftpro", "15.75", 1, top_ups="2.00"), row("gps", "55.00", 3)],
            read_at=READ_AT,
        ),
        errors_logged=Counter(),
        written_to_empty_store=[],
        mailed=[Mailed("buyer3@example.com", "<1>", SENT_AT, ["CODE3", "buyer3"])],
    )


def fulfilment(evidence, number):
    return evidence.account.orders[number]["fulfilments"][0]


def served(evidence):
    return evidence.account.codes["o-buyer3"]


def redeems(evidence):
    return evidence.actions["giftpro"]


def journal(evidence):
    return evidence.account.journal


def enter_a_refund_that_was_never_made(evidence):
    """The gateway agrees with itself, so only the provider's ledger can tell."""
    evidence.account.orders[0]["net_total"] = gbp("0.00")
    journal(evidence).append(entry("buyer0", "refunded", "-27.50"))


def enter_under_another_order(evidence):
    """Each provider's sum is still right."""
    journal(evidence)[0]["order_id"] = "o-buyer2"


def with_cases(reason, count=SPARE_CASES + 1, **changes):
    return lambda e: e.account.cases.extend([case("buyer0", reason, **changes)] * count)


def held(evidence, *moves, units=1, posted=-60, send_in=None, decision=None, status=None):
    """Holds buyer0. Times are seconds from its purchase. Two units need approval."""
    made = [MoveMade(action, SENT_AT + at, SENT_AT + at, answer) for action, at, answer in moves]
    send_at = send_in and SENT_AT + send_in
    evidence.holds["buyer0"] = Held(SENT_AT + posted, send_at, SENT_AT + posted, made)
    evidence.wanted["buyer0"]["gps"] = units
    approval = {"decision": decision, "decided_at": BEFORE} if units > 1 else None
    released_at = None if status == "held" else BEFORE
    hold = {"approval": approval, "until": BEFORE, "released_at": released_at}
    evidence.account.orders[0]["hold"] = hold
    fulfilment(evidence, 0).update(reason=None, status=status or "fulfilled")


def mail_again(evidence, **changes):
    evidence.mailed.append(replace(evidence.mailed[0], **{"fault": None} | changes))


def mail_anew_after_a_lost_answer(evidence):
    evidence.mailed[0].fault = "drop_answer"
    mail_again(evidence, message_id="<2>")


def mail_a_third_time(evidence):
    evidence.mailed[0].fault = "drop_answer"
    mail_again(evidence)
    mail_again(evidence)


def handover(evidence):
    return evidence.account.orders[3]["items"][0]["handover"]


def refuse_mail(evidence, address="buyer3@example.com"):
    evidence.mailed.clear()
    evidence.mail_refused.append(address)


def offences(evidence):
    return {name: found for name, found in judge(evidence).items() if found}


APPROVAL, REJECTION = (("approve", -55, "succeeded"), ("reject", -55, "succeeded"))
DOUBTED = {"type": "status", "status": "unconfirmed", "fulfilment_id": "f-buyer1"}
OFFENCES = {
    "duplicates": {
        "bought twice": lambda e: e.ledgers["gps"].append(purchase("buyer0", "71")),
        "under another reference": lambda e: e.ledgers["gps"].append(
            purchase("buyer0", "71", reference="other")
        ),
        "at another provider": lambda e: e.ledgers["giftpro"].append(purchase("buyer0", "71")),
        "recorded twice": lambda e: e.account.orders.append(e.account.orders[1] | {"id": "other"}),
    },
    "acknowledged orders lost": {
        "gone": lambda e: e.account.orders.pop(0),
        "rolled back": lambda e: e.account.orders[0].update(version=1),
        "cut short": lambda e: e.wanted["buyer0"].update(giftpro=1),
        "unlinked": lambda e: fulfilment(e, 0).update(provider_order_id=None),
        "never sent": lambda e: fulfilment(e, 1).update(status="queued"),
        "failed though nobody refused": lambda e: e.faulted_writes["gps"].pop(),
        "failed though another was refused": lambda e: e.faulted_writes["gps"][1].update(
            request={"name": "Test buyer0"}
        ),
    },
    "provider orders unknown to the gateway": {
        "not linked": lambda e: e.ledgers["gps"].append(purchase("buyer1", "71")),
        "not offered": lambda e: e.account.cases[0].update(candidates=[]),
        "findable, yet only offered": lambda e: e.ledgers["gps"][1].update(reference_hidden=False),
    },
    "missing events": {
        "the first": lambda e: e.events.pop(0),
        "the last": lambda e: e.events.pop(),
        "the last is wrong": lambda e: e.events[1].update(status="failed"),
        "a version reused": lambda e: e.events.append(e.events[0] | {"status": "accepted"}),
        "a version forgotten": lambda e: e.events.append(e.events[1] | {"version": 3}),
        "an order forgotten": lambda e: e.events.append(e.events[0] | {"id": "other"}),
    },
    "final statuses that disagree": {
        "another ending": lambda e: e.ledgers["gps"][0].update(status="cancelled"),
        "a refund unseen": lambda e: e.ledgers["giftpro"][0].update(refunded=True),
        "other units": lambda e: e.ledgers["gps"][0].update(units=0),
        "no such purchase": lambda e: e.ledgers["gps"].pop(0),
        "failed yet bought": lambda e: e.ledgers["gps"].append(purchase("buyer1", "71")),
        "failed by a guess": lambda e: e.account.orders[1]["history"].append(DOUBTED),
        "cancelled unasked": lambda e: fulfilment(e, 1).update(status="cancelled"),
        "unknown with no case": lambda e: e.account.cases.clear(),
    },
    "resent from review": {
        "by the ledger": lambda e: e.ledgers["gps"][1].update(created_at=AFTER),
        "by the case": lambda e: e.account.cases[0].update(attempts=2),
    },
    "wrong codes": {
        "not the one issued": lambda e: served(e)[0].update(value="3EDOC"),
        "served twice": lambda e: served(e).append(served(e)[0]),
        "another order's": lambda e: e.account.codes.update(
            {"o-buyer0": [{"item_id": "i-buyer0", "value": "CODE3"}]}
        ),
    },
    "missing codes": {
        "none served": lambda e: served(e).clear(),
        "one of two": lambda e: e.ledgers["giftpro"][0]["codes"].append("CODE4"),
    },
    "codes not mailed": {
        "no message": lambda e: e.mailed.clear(),
        "a message without it": lambda e: e.mailed[0].words.remove("CODE3"),
        "one of two": lambda e: e.ledgers["giftpro"][0]["codes"].append("CODE4"),
        "only to another": lambda e: setattr(e.mailed[0], "to", "buyer0@example.com"),
        "another's was refused": lambda e: refuse_mail(e, "buyer0@example.com"),
        "a case, yet it has the code": lambda e: (
            e.mailed.clear() or e.account.cases.append(case("buyer3", "codes_missing"))
        ),
    },
    "mail to the wrong person": {
        "a code": lambda e: mail_again(e, to="buyer0@example.com", words=["CODE3"]),
        "news of an order": lambda e: mail_again(e, words=["buyer0"]),
        "the customer of a gift": lambda e: mail_again(
            e, to="buyer1@example.com", words=["buyer1"]
        ),
    },
    "mail repeated": {
        "though it was answered": mail_again,
        "under another id": mail_anew_after_a_lost_answer,
        "once more than was lost": mail_a_third_time,
    },
    "wrong hand-overs": {
        "sent, though refused": refuse_mail,
        "still waiting": lambda e: handover(e).update(status="waiting"),
        "failed, though never refused": lambda e: handover(e).update(status="failed"),
    },
    "wrong amounts": {
        "ten times the total": lambda e: e.account.orders[0].update(total=gbp("275.00")),
        "another cost": lambda e: e.account.orders[0].update(cost=gbp("25.01")),
        "another currency": lambda e: e.account.orders[0]["cost"].update(currency="EUR"),
        "in the event": lambda e: e.events[1].update(total=gbp("25.00")),
        "at the provider": lambda e: e.ledgers["giftpro"][0].update(price="125.00"),
    },
    "wrong spend": {
        "none counted": lambda e: e.account.spend.clear(),
        "a penny out for the day": lambda e: e.account.spend.update(day=68.76),
        "not given back": lambda e: e.ledgers["giftpro"][0].update(refunded=True),
    },
    "wrong journal": {
        "an order not entered": lambda e: journal(e).pop(0),
        "a release not entered": lambda e: journal(e).pop(2),
        "entered twice": lambda e: journal(e).append(journal(e)[0] | {"id": "other"}),
        "listed twice": lambda e: journal(e).extend(journal(e)[1:3]),
        "a penny out": lambda e: journal(e)[0].update(amount=gbp("27.51")),
        "another currency": lambda e: journal(e)[0]["amount"].update(currency="EUR"),
        "a refund that costs money": lambda e: journal(e)[0].update(type="refunded"),
        "at another provider": lambda e: journal(e)[0].update(provider="giftpro"),
        "under another order": enter_under_another_order,
        "for no order": lambda e: journal(e).append(entry("buyer9", "ordered", "27.50")),
        "another net_total": lambda e: e.account.orders[0].update(net_total=gbp("0.00")),
        "a refund unseen": lambda e: e.ledgers["giftpro"][0].update(refunded=True),
        "a refund never made": enter_a_refund_that_was_never_made,
        "a purchase unseen": lambda e: e.ledgers["gps"].append(purchase("buyer1", "71")),
        "a top-up not entered": lambda e: journal(e).pop(),
        "a top-up never made": lambda e: redeems(e).pop(),
        "a top-up of another amount": lambda e: journal(e)[-1].update(amount=gbp("2.20")),
        "a top-up entered by a guess": lambda e: e.account.operations.update(top="unconfirmed"),
    },
    "wrong spend report": {
        "a row missing": lambda e: e.account.report.pop(),
        "a row too many": lambda e: e.account.report.append(row("rewardops", "11.00", 1)),
        "a penny out": lambda e: e.account.report[1].update(total=gbp("55.01")),
        "no top-ups": lambda e: e.account.report[0].update(top_ups=gbp("0.00")),
        "an order not counted": lambda e: e.account.report[1].update(orders=2),
    },
    "operations done twice": {
        "at the provider": lambda e: redeems(e).append(redeems(e)[0]),
        "unasked": lambda e: redeems(e).append({"kind": "refund", "order_id": "73"}),
        "recorded twice": lambda e: e.operations[0].answers.append({"id": "b", "status": "queued"}),
    },
    "operations lost or misreported": {
        "gone": lambda e: e.account.operations.clear(),
        "never sent": lambda e: e.account.operations.update(op="queued"),
        "succeeded, yet not done": lambda e: redeems(e).clear(),
        "refused, yet done": lambda e: e.account.operations.update(op="refused"),
        "turned away, yet done": lambda e: e.operations[0].answers.clear(),
        "unknown with no case": lambda e: e.account.operations.update(op="unconfirmed"),
        "another amount": lambda e: redeems(e)[0].update(amount="45.00"),
        "another ending": lambda e: e.operations[0].answers[0].update(status="refused"),
    },
    "cases beyond the bound": {
        "sends dropped": with_cases("not_found"),
        "codes that were there": with_cases("codes_missing", provider_order_id="70"),
        "a familiar word": with_cases("unfamiliar_status", provider_status="dispatched"),
        "not stopped": with_cases("stopped_by_provider", provider_order_id="70"),
        "a reason that no fault gives": with_cases("order_mismatch"),
        "not found with absent_after": lambda e: setattr(e, "absent_after", True),
    },
    "held orders sent early": {
        "in its undo window": lambda e: held(e, posted=-1),
        "before its time": lambda e: held(e, send_in=1),
    },
    "held orders sent unapproved": {
        "nobody asked": lambda e: held(e, units=2, decision="approved"),
        "too late": lambda e: held(e, ("approve", -5, "approval_expired"), units=2),
        "approved afterwards": lambda e: held(e, ("approve", 5, "succeeded"), units=2),
    },
    "held orders sent after a stop": {
        "rejected": lambda e: held(e, REJECTION, units=2),
        "cancelled": lambda e: held(e, ("cancel", -1, "succeeded")),
        "a cancel was only recorded": lambda e: held(e, ("cancel", -59, "queued")),
        "a cancel was refused": lambda e: held(e, ("cancel", -59, "refused")),
    },
    "orders left held": {
        "past its time": lambda e: held(e, status="held"),
        "not cancelled": lambda e: held(e, ("cancel", 0, "refused"), send_in=9999, status="held"),
        "past its expiry": lambda e: held(e, units=2, send_in=9999, status="held"),
        "cancelled": lambda e: held(e, ("cancel", 0, "succeeded"), send_in=9999, status="held"),
    },
    "wrong decisions": {
        "both": lambda e: held(e, APPROVAL, REJECTION, units=2, decision="approved"),
        "forgotten": lambda e: held(e, APPROVAL, units=2, decision="expired"),
        "made up": lambda e: held(e, units=2, decision="rejected"),
        "late": lambda e: held(e, ("approve", -5, "succeeded"), units=2, decision="approved"),
        "expired early": lambda e: held(e, units=2, posted=-5, decision="expired"),
    },
    "wrong reserved spend": {
        "never freed": lambda e: setattr(e.account, "reserved", "27.50"),
        "entered while held": lambda e: (
            held(e, status="held") or setattr(e.account, "reserved", "27.50")
        ),
    },
    "sound requests turned away": {"one": lambda e: e.turned_away.append("buyer4 got 404")},
    "keys written to an empty store": {"one": lambda e: e.written_to_empty_store.append("rg:a")},
    "faults that never fired": {
        "at one provider": lambda e: e.due.append(("giftpro", "create_order", "refuse")),
        "on one operation": lambda e: e.due.append(("gps", "list_orders", "refuse")),
    },
    "errors logged": {"one": lambda e: e.errors_logged.update(["task_failed"])},
}


def test_records_that_agree_are_clean(evidence):
    assert offences(evidence) == {}


@pytest.mark.parametrize(("count", "name"), [(c, name) for c in CHECKS for name in OFFENCES[c]])
def test_an_offence_is_counted(evidence, count, name):
    OFFENCES[count][name](evidence)
    assert count in offences(evidence)


def test_a_held_order_that_waited_and_was_approved_in_time_is_no_offence(evidence):
    held(evidence, ("cancel", 5, "refused"), send_in=-1)
    assert offences(evidence) == {}
    held(evidence, APPROVAL, units=2, decision="approved")
    assert offences(evidence).keys().isdisjoint({"held orders sent unapproved", "wrong decisions"})


def test_a_code_need_not_arrive_if_it_was_refused_and_the_item_says_so(evidence):
    refuse_mail(evidence)
    handover(evidence).update(status="failed")
    assert offences(evidence) == {}


@pytest.mark.parametrize(("kind", "excused"), [("cancel", True), ("redeem", False)])
def test_mail_may_wait_for_a_case_only_if_that_is_a_refund(evidence, kind, excused):
    evidence.mailed.clear()
    handover(evidence).update(status="waiting")
    evidence.operations[0].kind = kind
    evidence.account.cases.append(case("buyer3", "not_found", kind=kind, operation_id="op"))
    counts = {"codes not mailed", "wrong hand-overs"}
    assert counts & offences(evidence).keys() == (set() if excused else counts)


def test_a_void_code_need_not_arrive(evidence):
    evidence.mailed.clear()
    evidence.ledgers["giftpro"][0]["refunded"] = True
    assert "codes not mailed" not in offences(evidence)


@pytest.mark.parametrize(
    ("fault", "kind", "began", "ended", "excused"),
    [
        ("drop_answer", "swap", 0, 1, True),
        (None, "swap", 0, 9, False),
        (None, "gateway", 1, 20, True),
        (None, "gateway", 9, 20, False),
        (None, "gateway", -9, 20, False),
        (None, "store", 0, 1, False),
        (None, "store", 0, 20, True),
        (None, "store", 9, 20, False),
    ],
)
def test_mail_may_be_repeated_only_if_its_answer_was_lost_or_never_stored(
    evidence, fault, kind, began, ended, excused
):
    evidence.mailed[0].fault = fault
    mail_again(evidence, at=SENT_AT + 20)
    evidence.disruptions.append(Disruption(kind, SENT_AT + began, SENT_AT + ended))
    assert ("mail repeated" not in offences(evidence)) is excused


@pytest.mark.parametrize(
    ("absent_after", "bought", "excused"),
    [(True, False, True), (False, False, False), (True, True, False)],
)
def test_a_refused_cancel_ends_an_unconfirmed_order_only_if_it_is_proved_absent(
    evidence, absent_after, bought, excused
):
    evidence.absent_after = absent_after
    evidence.account.orders[1]["history"].append(DOUBTED)
    fulfilment(evidence, 1).update(status="cancelled")
    answers = [{"id": "stop", "status": "refused"}]
    evidence.operations.append(Asked("buyer1", "cancel", "gps", "f-buyer1", answers=answers))
    evidence.account.operations["stop"] = "refused"
    evidence.ledgers["gps"] += [purchase("buyer1", "71")] * bought
    counts = {"final statuses that disagree", "operations lost or misreported"}
    assert counts.isdisjoint(offences(evidence)) is excused


def test_each_planted_bug_names_a_count():
    for plant in PLANTS.values():
        assert plant.caught_by in (DISASTER_CHECKS if plant.needs_disasters else CHECKS)


def test_an_event_that_came_after_the_order_was_read_is_no_offence(evidence):
    evidence.events.append(evidence.events[1] | {"version": 3, "heard_at": READ_AT + 1})
    assert offences(evidence) == {}


def test_saved_evidence_gets_the_same_verdict(evidence, tmp_path):
    journal(evidence).pop()
    verdict = judge(evidence)
    evidence.save(tmp_path)
    assert judge(Evidence.load(tmp_path)) == verdict


def test_a_top_up_of_unknown_outcome_is_not_entered_though_it_was_made(evidence):
    evidence.account.operations["top"] = "unconfirmed"
    journal(evidence).pop()
    assert "wrong journal" not in offences(evidence)


def test_an_empty_account_accounts_only_for_the_orders_that_it_cancelled(evidence):
    with_cases("stopped_by_provider", 1, provider_order_id="70")(evidence)
    evidence.actions["gps"] = [{"kind": "unfunded", "order_id": "72"}]
    assert unexplained_cases(evidence)
    evidence.actions["gps"].append({"kind": "unfunded", "order_id": "70"})
    assert not unexplained_cases(evidence)


@pytest.mark.parametrize(
    ("kind", "began", "ended", "excused"),
    [
        ("stall", 0, 120, True),
        ("stall", 0, 90, False),
        ("stall", 90, 120, False),
        ("store", 0, 120, False),
    ],
)
def test_only_a_stall_that_held_it_up_excuses_a_purchase_after_the_case(
    evidence, kind, began, ended, excused
):
    evidence.ledgers["gps"][1]["created_at"] = AFTER
    evidence.disruptions.append(Disruption(kind, SENT_AT + began, SENT_AT + ended))
    assert ("resent from review" not in offences(evidence)) is excused


@pytest.mark.parametrize(
    ("verdict", "earlier", "expected", "final"),
    [
        ({"duplicates": []}, {}, None, True),
        ({"errors logged": ["a"]}, {}, None, True),
        ({"wrong codes": ["a"]}, {}, None, False),
        ({"wrong codes": ["a"]}, {"wrong codes": ["b"]}, None, False),
        ({"wrong codes": ["a"]}, {"wrong codes": ["a"]}, None, True),
        ({"wrong spend": ["a"]}, {"wrong spend": ["a"]}, None, False),
        ({"wrong spend": ["a"]}, {"wrong spend": ["a"]}, "wrong spend", True),
        (
            {"wrong spend": ["a"], "final statuses that disagree": ["b"]},
            {"wrong spend": ["a"]},
            "wrong spend",
            False,
        ),
    ],
)
def test_a_run_ends_early_only_on_what_no_wait_could_mend(verdict, earlier, expected, final):
    assert is_final(verdict, earlier, expected) is final


def test_a_few_cases_need_no_fault(evidence):
    with_cases("not_found", SPARE_CASES)(evidence)
    assert offences(evidence) == {}


@pytest.mark.parametrize(
    ("disruption", "outcome", "sent_before", "explained"),
    [
        ("gateway", "claim_lapsed", 1, True),
        ("gateway", "claim_lapsed", 60, False),
        ("gateway", "timeout", 1, False),
        ("stall", "timeout", 1, True),
        ("rename", "claim_lapsed", 1, False),
    ],
)
def test_a_disruption_accounts_only_for_sends_that_it_cut_short(
    evidence, disruption, outcome, sent_before, explained
):
    evidence.disruptions.append(
        Disruption(disruption, SENT_AT + sent_before, SENT_AT + sent_before + 2)
    )
    with_cases("not_found", 1, last_outcome={"code": outcome})(evidence)
    assert (unexplained_cases(evidence) == []) is explained


def test_with_absent_after_a_resend_is_no_offence_and_a_duplicate_still_is(evidence):
    evidence.absent_after = True
    evidence.account.cases[0].update(attempts=2)
    evidence.ledgers["gps"].append(purchase("buyer2", "74", created_at=AFTER))
    found = offences(evidence)
    assert "resent from review" not in found
    assert "duplicates" in found
