"""How much happened in a run, for the record."""

from collections import Counter

from tests.chaos.judge.cases import spare_cases, unexplained_cases
from tests.chaos.judge.disasters import COPY_LAG, forgotten


def figures(report):
    evidence, account = report.evidence, report.evidence.account
    faults, mail_faults = Counter(), Counter()
    for (at, _, kind), count in evidence.fired.items():
        (mail_faults if at == "relay" else faults)[kind] += count
    messages = len({mail.message_id for mail in evidence.mailed})
    lost_pingbacks, calls = faults.pop("lose_pingback"), report.provider_calls
    unfunded = faults.pop("no_funds")
    history = [entry for order in account.orders for entry in order["history"]]
    fates = Counter(_fates(evidence))
    held = [order for order in account.orders if order["hold"]]
    moves = [move for each in evidence.holds.values() for move in each.moves]
    return {
        "orders acknowledged": f"{len(evidence.acknowledged):,}",
        "of those, extra for a fault to fire": f"{report.extra_orders:,}",
        "of those, held": _total(map(_end_of_hold, held)),
        "moves on held orders": _total(f"{move.action} {move.answer}" for move in moves),
        "answers to callers": _tally({k or "none": n for k, n in report.answers.items()}),
        "provider orders": _total({name: len(each) for name, each in evidence.ledgers.items()}),
        "provider calls faulted": f"{faults.total() / calls:.1%} of {calls:,}",
        "faults": _tally(faults),
        "faults that had to fire": f"{len(set(evidence.due)):,}",
        "pingbacks lost": f"{lost_pingbacks:,}",
        "events received": f"{len({(e['id'], e['version']) for e in evidence.events}):,}",
        "deliveries failed": f"{report.failed_deliveries:,}",
        "disruptions": _tally(each.kind for each in evidence.disruptions),
        "kill -9": _tally(report.kills),
        "rewards failed over": f"{sum(e.get('code') == 'failed_over' for e in history):,}",
        "cancelled for want of funds": f"{unfunded:,}",
        "outcomes once unknown": f"{sum(e.get('status') == 'unconfirmed' for e in history):,}",
        "fulfilments": _tally(each["status"] for _, each in evidence.fulfilments()),
        "operations": _total(each.kind for each in evidence.operations),
        "operations recorded": _total(account.operations.values()),
        "codes compared": f"{sum(map(len, account.codes.values())):,}",
        "messages mailed": f"{messages:,}, and {len(evidence.mailed) - messages:,} repeats",
        "faults at the relay": _tally(mail_faults),
        "journal entries": _total(entry["type"] for entry in account.journal),
        "spend": f"GBP {account.spend.get('all', 0):,.2f}",
        "in review": _total(f"{c['kind']} {'+'.join(c['reasons'])}" for c in account.cases),
        "orders not found": f"{fates.total() / len(evidence.wanted):.2%}, {_total(fates)}",
        "cases that no fault accounts for": (
            f"{len(unexplained_cases(evidence)):,} of at most {spare_cases(evidence):,}"
        ),
        "seconds": f"{report.ordering_seconds:.0f}, then {report.settling_seconds:.0f} to settle",
    }


def disaster_figures(evidence):
    account, posted = evidence.account, evidence.posted
    recovered = {order["id"] for order in account.orders if order["recovered"]}
    lost = list(forgotten(evidence))
    lags = [age for _, age, allowed in lost if allowed == COPY_LAG]
    return {
        "orders acknowledged": f"{sum(bool(each.order_id) for each in posted.values()):,}",
        "disasters": _tally(each.kind for each in evidence.disasters),
        "provider orders": _total({name: len(each) for name, each in evidence.ledgers.items()}),
        "orders rebuilt": f"{len(recovered):,}",
        "orders gone": f"{sum(posted[key].order_id not in recovered for key, *_ in lost):,}",
        "oldest order that a copy lacked": f"{max([0, *lags]):.1f} s",
        "look-alikes ordered": f"{sum(bool(each.like) for each in posted.values()):,}",
        "fulfilments": _tally(each["status"] for _, each in evidence.fulfilments()),
        "messages mailed": f"{len(evidence.mailed):,}",
        "spend": f"GBP {account.spend.get('all', 0):,.2f}",
        "in review": _total(f"{c['kind']} {'+'.join(c['reasons'])}" for c in account.cases),
    }


def _end_of_hold(order):
    if order["hold"]["released_at"]:
        return "released"
    return (order["fulfilments"][0]["reason"] or {"code": "still held"})["code"]


def _fates(evidence):
    """What had really become of each send that was left to a person."""
    references = {entry["reference"] for _, entry in evidence.purchases()}
    for case in evidence.account.cases:
        if case["kind"] != "order" or "not_found" not in case["reasons"]:
            continue
        if "resend_unsuccessful" in case["reasons"]:
            yield "resend refused"
        else:
            yield "bought" if case["id"] in references else "never bought"


def _total(things):
    counts = Counter(things)
    return f"{counts.total():,}: {_tally(counts)}" if counts else "0"


def _tally(things):
    return ", ".join(f"{name} {count:,}" for name, count in Counter(things).most_common()) or "0"
