"""Holds the gateway's account against the providers' ledgers and the receiver's log.

It does no I/O, and shares no code or table with the gateway or its adapters.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, fields
from datetime import datetime

from tests.chaos.plan import ANY, key_in

# What each word in a ledger should end as. A word that is not here is not final.
FINAL = {
    ("gps", "dispatched"): "fulfilled",
    ("gps", "cancelled"): "cancelled",
    ("rewardops", "DELIVERED"): "delivered",
    ("rewardops", "REJECTED"): "failed",
    ("giftpro", "Complete"): "fulfilled",
    ("giftpro", "Void"): "cancelled",
}


@dataclass
class Evidence:
    # Units wanted from each provider, by key.
    wanted: dict[str, dict[str, int]]
    # The orders that each key was answered with.
    acknowledged: dict[str, list[dict]]
    ledgers: dict[str, list[dict]]
    # How many orders the providers refused, by their own count.
    refusals: int
    # The `data` of each order event that the receiver verified and accepted.
    events: list[dict]
    # The gateway's own account: its orders and its review queue.
    orders: list[dict]
    cases: list[dict]

    def purchases(self):
        return ((provider, entry) for provider, each in self.ledgers.items() for entry in each)

    def fulfilments(self):
        return ((order, each) for order in self.orders for each in order["fulfilments"])


@dataclass
class Verdict:
    """Each is a list of offences, in words."""

    duplicates: list[str]
    acknowledged_orders_lost: list[str]
    provider_orders_unknown_to_the_gateway: list[str]
    missing_events: list[str]
    final_statuses_that_disagree: list[str]
    resent_from_review: list[str]

    def offences(self):
        return {each.name.replace("_", " "): getattr(self, each.name) for each in fields(self)}

    @property
    def clean(self):
        return not any(self.offences().values())


def judge(evidence):
    checks = (_duplicates, _lost, _unknown, _missing_events, _disagreements, _resent)
    return Verdict(*(list(check(evidence)) for check in checks))


def _duplicates(evidence):
    """By the customer's name, so that a second purchase under another reference counts."""
    bought = Counter()
    for provider, entry in evidence.purchases():
        key = key_in(entry["request"])
        wanted = evidence.wanted.get(key, {})
        source = ANY if ANY in wanted else provider
        bought[key, source] += entry["units"]
        if bought[key, source] > wanted.get(source, 0):
            yield f"{provider} order {entry['id']} is more than {key} asked for"
    for key, count in Counter(order["reference"] for order in evidence.orders).items():
        if count > 1:
            yield f"{key} made {count} orders in the gateway"


def _lost(evidence):
    """Gone, cut short, never sent, or parted from a provider order that the caller was told of."""
    orders = {order["id"]: order for order in evidence.orders}
    for key, answers in evidence.acknowledged.items():
        for answer in answers:
            order = orders.get(answer["id"])
            if order is None or order["version"] < answer["version"]:
                yield f"{key}: {answer['id']} version {answer['version']} is gone"
            elif _placed(answer) - _placed(order):
                yield f"{key}: {answer['id']} has forgotten a provider order"
            elif _units(order["items"]) != sum(evidence.wanted[key].values()):
                yield f"{key}: {answer['id']} is not for all that was asked"
            elif any(each["status"] == "queued" for each in order["fulfilments"]):
                yield f"{key}: {answer['id']} was never sent"
            else:
                continue
            break
    unplaced = (each for _, each in evidence.fulfilments() if each["provider_order_id"] is None)
    failed = sum(each["status"] == "failed" for each in unplaced)
    for _ in range(failed - evidence.refusals):
        yield f"{failed} failed unplaced, and providers refused only {evidence.refusals}"


def _unknown(evidence):
    """One that hides our reference may instead be on offer to an operator, in the right case."""
    keys = {order["id"]: order["reference"] for order in evidence.orders}
    linked = {(order["reference"], *each) for order in evidence.orders for each in _placed(order)}
    offered = {
        (keys.get(case["order_id"]), case["provider"], candidate["provider_order_id"])
        for case in evidence.cases
        for candidate in case["candidates"]
    }
    for provider, entry in evidence.purchases():
        purchase = (key_in(entry["request"]), provider, entry["id"])
        if purchase not in linked and not (entry["reference_hidden"] and purchase in offered):
            yield f"{provider} order {entry['id']}, for {purchase[0]}"


def _missing_events(evidence):
    """Versions 1 to n of each order, and none that the gateway went on to forget."""
    heard = defaultdict(lambda: defaultdict(set))
    for event in evidence.events:
        heard[event["id"]][event["version"]].add(event["status"])
    for order in evidence.orders:
        versions, last = heard.pop(order["id"], {}), order["version"]
        for version in range(1, last + 1):
            if version not in versions:
                yield f"{order['id']} version {version} never came"
            elif len(versions[version]) > 1:
                yield f"{order['id']} version {version} came in two forms"
        if max(versions, default=0) > last or versions.get(last, set()) - {order["status"]}:
            yield f"{order['id']} is not as its last event says"
    yield from (f"{order_id} was announced, and does not exist" for order_id in heard)


def _disagreements(evidence):
    entries = {(provider, entry["id"]): entry for provider, entry in evidence.purchases()}
    references = {entry["reference"] for entry in entries.values()}
    reasons = {case["id"]: case["reasons"] for case in evidence.cases}
    for order, fulfilment in evidence.fulfilments():
        name, provider, status = fulfilment["id"], fulfilment["provider"], fulfilment["status"]
        if fulfilment["provider_order_id"] is None:
            waits = status == "unconfirmed" and "not_found" in reasons.get(name, ())
            refused = status == "failed" and name not in references and not _doubted(order, name)
            if not (waits or refused):
                yield f"{name} is {status}, with no provider order and no case"
        elif (entry := entries.get((provider, fulfilment["provider_order_id"]))) is None:
            yield f"{name} is {status}, and {provider} has no such order"
        elif entry["units"] != _units(i for i in order["items"] if i["fulfilment_id"] == name):
            yield f"{name} is not for the {entry['units']} units that {provider} has"
        elif "unfamiliar_status" not in reasons.get(name, ()):
            word = "Void" if set(entry["item_statuses"]) == {"Void"} else entry["status"]
            if status != FINAL.get((provider, word)):
                yield f"{name} is {status}, and {provider} says {word}"


def _resent(evidence):
    """Nobody decides a case in this run, so nothing may be bought for one once it is raised."""
    raised = {
        entry["fulfilment_id"]: datetime.fromisoformat(entry["at"])
        for order in evidence.orders
        for entry in order["history"]
        if (entry["type"], entry.get("code")) == ("review", "not_found")
    }
    for provider, entry in evidence.purchases():
        since = raised.get(entry["reference"])
        if since and datetime.fromisoformat(entry["created_at"]) > since:
            yield f"{provider} order {entry['id']} was made after its case was raised"
    for case in evidence.cases:
        if case["attempts"] > 1:
            yield f"{case['id']} was sent {case['attempts']} times"


def _units(items):
    return sum(item["quantity"] for item in items)


def _placed(order):
    pairs = ((each["provider"], each["provider_order_id"]) for each in order["fulfilments"])
    return {pair for pair in pairs if pair[1] is not None}


def _doubted(order, fulfilment_id):
    """To call an unknown outcome failed is a guess, even when it is right."""
    return any(
        (entry.get("fulfilment_id"), entry.get("status")) == (fulfilment_id, "unconfirmed")
        for entry in order["history"]
    )
