"""Each order is bought once, kept, announced, and ends as its provider says."""

from collections import Counter, defaultdict
from datetime import datetime

from tests.chaos.plan import ANY, key_in

# A call that began this long before a disruption may still have been under way.
LONGEST_CALL = 5
# What each word in a ledger should end as. A word that is not here is not final.
FINAL = {
    ("gps", "dispatched"): "fulfilled",
    ("gps", "cancelled"): "cancelled",
    ("rewardops", "DELIVERED"): "delivered",
    ("rewardops", "REJECTED"): "failed",
    ("rewardops", "CANCELLED"): "cancelled",
    ("rewardops", "REFUNDED"): "refunded",
    ("rewardops", "UNPAID"): "accepted",
    ("giftpro", "Complete"): "fulfilled",
    ("giftpro", "Void"): "cancelled",
    ("giftpro", "REFUNDED"): "refunded",
}


def word_for(entry):
    if entry.get("refunded") or entry.get("payment_status") == "REFUNDED":
        return "REFUNDED"
    if entry.get("payment_status") == entry["status"] == "PENDING":
        return "UNPAID"
    return "Void" if set(entry["item_statuses"]) == {"Void"} else entry["status"]


def was_never_released(order):
    """Such an order is in neither the journal nor a report."""
    return bool(order.get("hold")) and not order["hold"]["released_at"]


def was_not_approved(fulfilment):
    """Whether it says that it was rejected or has expired. `holds` judges whether it was."""
    return (fulfilment.get("reason") or {}).get("code") in ("approval_rejected", "approval_expired")


def was_cancelled_as_absent(evidence, order, fulfilment):
    """A cancel stays on an unconfirmed order, and ends it once `absent_after` proves it absent."""
    is_unplaced = (fulfilment["status"], fulfilment["provider_order_id"]) == ("cancelled", None)
    return evidence.absent_after and is_unplaced and _doubted(order, fulfilment["id"])


def duplicates(evidence):
    """By the customer's name, so that a second purchase under another reference counts."""
    bought = Counter()
    for provider, entry in evidence.purchases():
        key = evidence.buyers[provider, entry["id"]]
        wanted = evidence.wanted.get(key, {})
        source = ANY if ANY in wanted else provider
        bought[key, source] += entry["units"]
        if bought[key, source] > wanted.get(source, 0):
            yield f"{provider} order {entry['id']} is more than {key} asked for"
    for key, count in Counter(order["reference"] for order in evidence.account.orders).items():
        if key and count > 1:  # a recovered order has no reference
            yield f"{key} made {count} orders in the gateway"


def lost(evidence):
    """Gone, cut short, never sent, or parted from a provider order that the caller was told of."""
    orders = {order["id"]: order for order in evidence.account.orders}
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
    refused = {
        (key_in(write["request"]), provider)
        for provider, writes in evidence.faulted_writes.items()
        for write in writes
        if (write["operation"], write["kind"]) == ("create_order", "refuse")
    }
    for order, each in evidence.fulfilments():
        failed_unplaced = each["status"] == "failed" and each["provider_order_id"] is None
        if failed_unplaced and (order["reference"], each["provider"]) not in refused:
            yield f"{each['id']} failed, and {each['provider']} never refused it"


def unknown(evidence):
    """One that hides our reference may instead be on offer to an operator, in the right case."""
    linked = {
        (order["reference"], *each) for order in evidence.account.orders for each in _placed(order)
    }
    offered = {
        (evidence.keys.get(case["order_id"]), case["provider"], candidate["provider_order_id"])
        for case in evidence.account.cases
        for candidate in case["candidates"]
    }
    for provider, entry in evidence.purchases():
        purchase = (evidence.buyers[provider, entry["id"]], provider, entry["id"])
        if purchase not in linked and not (entry["reference_hidden"] and purchase in offered):
            yield f"{provider} order {entry['id']}, for {purchase[0]}"


def missing_events(evidence):
    """Versions 1 to n of each order, and none that the gateway went on to forget."""
    heard = defaultdict(lambda: defaultdict(set))
    # An event that came after the order was read may be newer than that reading.
    announced = defaultdict(int)
    for event in evidence.events:
        heard[event["id"]][event["version"]].add(event["status"])
        if event["heard_at"] < evidence.account.read_at:
            announced[event["id"]] = max(announced[event["id"]], event["version"])
    for order in evidence.account.orders:
        versions, last = heard.pop(order["id"], {}), order["version"]
        for version in range(1, last + 1):
            if version not in versions:
                yield f"{order['id']} version {version} never came"
            elif len(versions[version]) > 1:
                yield f"{order['id']} version {version} came in two forms"
        if announced[order["id"]] > last or versions.get(last, set()) - {order["status"]}:
            yield f"{order['id']} is not as its last event says"
    yield from (f"{order_id} was announced, and does not exist" for order_id in heard)


def disagreements(evidence):
    references = {entry["reference"] for _, entry in evidence.purchases()}
    reasons = evidence.reasons
    cancelled = {asked.fulfilment_id for asked in evidence.operations if asked.kind == "cancel"}
    for order, fulfilment in evidence.fulfilments():
        name, provider, status = fulfilment["id"], fulfilment["provider"], fulfilment["status"]
        if fulfilment["provider_order_id"] is None:
            waits = status == "unconfirmed" and "not_found" in reasons.get(name, ())
            stopped = name in cancelled or was_not_approved(fulfilment)
            ended = status == "failed" or (status == "cancelled" and stopped)
            is_held = status == "held" and order["reference"] in evidence.holds
            is_absent = name in cancelled and was_cancelled_as_absent(evidence, order, fulfilment)
            unbought = name not in references and (is_absent or not _doubted(order, name))
            if not (waits or ((ended or is_held) and unbought)):
                yield f"{name} is {status}, with no provider order and no case"
        elif (entry := evidence.entry_for(fulfilment)) is None:
            yield f"{name} is {status}, and {provider} has no such order"
        elif entry["units"] != _units(i for i in order["items"] if i["fulfilment_id"] == name):
            yield f"{name} is not for the {entry['units']} units that {provider} has"
        elif "unfamiliar_status" not in reasons.get(name, ()):
            word = word_for(entry)
            if status != FINAL.get((provider, word)):
                yield f"{name} is {status}, and {provider} says {word}"


def resent(evidence):
    """Nobody decides a case in this run, so nothing may be bought for one once it is raised.

    With `absent_after` an order may be, and an operation still may not.
    """
    for case in evidence.account.cases:
        if case["attempts"] > 1 and not (evidence.absent_after and case["kind"] == "order"):
            yield f"{case['id']} was sent {case['attempts']} times"
    if evidence.absent_after:
        return
    raised = {
        entry["fulfilment_id"]: _moment(entry["at"])
        for order in evidence.account.orders
        for entry in order["history"]
        if (entry["type"], entry.get("code")) == ("review", "not_found")
    }
    for provider, entry in evidence.purchases():
        since, made_at = raised.get(entry["reference"]), _moment(entry["created_at"])
        if since and made_at > since and not _was_held_up(since, made_at, evidence.disruptions):
            yield f"{provider} order {entry['id']} was made after its case was raised"


def _was_held_up(raised_at, made_at, disruptions):
    """A starved sandbox may get round to the first request only after the case is raised."""
    return any(
        each.kind == "stall" and each.began <= raised_at and made_at <= each.ended + LONGEST_CALL
        for each in disruptions
    )


def _moment(text):
    return datetime.fromisoformat(text).timestamp()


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
