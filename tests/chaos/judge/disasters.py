"""After a lost disk or a snapshot, with no request repeated: what is kept, and what may be gone."""

from dataclasses import replace

from tests.chaos.judge import journal, mail, money, orders

# How far behind the copy may be, in seconds.
COPY_LAG = 10


def off_the_books(evidence):
    """Each purchase is linked under its old ids. One that hides them must be made known instead."""
    parts = {each["id"]: (order, each) for order, each in evidence.fulfilments()}
    offered = {
        (case["id"], case["provider"], candidate["provider_order_id"])
        for case in evidence.account.cases
        for candidate in case["candidates"]
    }
    for (provider, name), entry in evidence.entries.items():
        order, part = parts.get(entry["reference"], (None, None))
        posted = evidence.posted.get(key := evidence.buyers[provider, name])
        what = f"{provider} order {name}, for {key},"
        if part and (part["provider"], part["provider_order_id"]) == (provider, name):
            word = orders.word_for(entry)
            if posted and posted.order_id not in (None, order["id"]):
                yield f"{what} is under another order than its caller was told"
            elif part["status"] != orders.FINAL.get((provider, word)):
                yield f"{what} is {part['status']}, and {provider} says {word}"
        elif not entry["reference_hidden"]:
            yield f"{what} is in no order"
        elif part and (part["id"], provider, name) not in offered:
            yield f"{what} is not on offer in its order's case"
        elif not part and (provider, name) not in evidence.unrecognised:
            yield f"{what} is in no order, and in no restore's report"


def lost_too_early(evidence):
    for key, age, allowed in forgotten(evidence):
        if age is None:
            yield f"{key} is gone, and no disaster followed it"
        elif age > allowed:
            yield f"{key} is gone, though acknowledged {age:.1f} s before the disaster"


def forgotten(evidence):
    """Each acknowledged order that is gone or was rebuilt, its age then, and the age allowed."""
    kept = {order["id"] for order in evidence.account.orders if not order.get("recovered")}
    for key, posted in evidence.posted.items():
        if posted.order_id is None or posted.order_id in kept:
            continue
        disaster = next((it for it in evidence.disasters if posted.at <= it.ended), None)
        if disaster is None:
            yield key, None, 0
        else:
            allowed = disaster.began - disaster.snapshot_at if disaster.snapshot_at else COPY_LAG
            yield key, disaster.began - posted.acknowledged_at, allowed


def left_waiting(evidence):
    """What is not placed has ended, is not yet due, or is before a person."""
    for order, each in evidence.fulfilments():
        posted = evidence.posted.get(order["reference"])
        is_early = posted and (posted.send_at or 0) > evidence.account.read_at
        waits = each["status"] in ("queued", "unconfirmed", "held")
        if (
            waits
            and each["id"] not in evidence.reasons
            and not (is_early and each["status"] == "held")
        ):
            yield f"{each['id']} is {each['status']}, with no case"


def lookalikes_without_a_case(evidence):
    """One that a later disaster took is the concern of `lost_too_early`."""
    stored = {order["id"] for order in evidence.account.orders}
    in_review = {case["order_id"] for case in evidence.account.cases}
    for key, posted in evidence.posted.items():
        if posted.like and (posted.order_id is None or posted.order_id in stored - in_review):
            yield f"{key} looks like {' at '.join(posted.like)}, and is no case"


def unnoticed(evidence):
    for number, each in enumerate(evidence.disasters, 1):
        if each.snapshot_at and not each.noticed:
            yield f"the snapshot of disaster {number}"


def wrong_books(evidence):
    """The usual checks, on what the gateway can know: all but the purchases that it cannot link."""
    linked = {(each["provider"], each["provider_order_id"]) for _, each in evidence.fulfilments()}
    buyers = {e["reference"]: evidence.buyers[at] for at, e in evidence.entries.items()}
    named = [
        _as_far_as_known(order)
        | {"reference": order["reference"] or buyers.get(order["fulfilments"][0]["id"])}
        for order in evidence.account.orders
    ]
    known = replace(
        evidence,
        account=replace(evidence.account, orders=named),
        ledgers={
            provider: [entry for entry in entries if (provider, entry["id"]) in linked]
            for provider, entries in evidence.ledgers.items()
        },
    )
    for check in (journal.wrong_entries, journal.wrong_report, money.wrong_spend):
        yield from check(known)


def _as_far_as_known(order):
    """A hold that may have ended in a lost store was released if any of its order was bought."""
    if not orders.was_never_released(order):
        return order
    if any(each["provider_order_id"] for each in order["fulfilments"]):
        return order | {"hold": order["hold"] | {"released_at": order["hold"]["until"]}}
    return order | {"fulfilments": [each | {"status": "held"} for each in order["fulfilments"]]}


CHECKS = {
    "duplicates": orders.duplicates,
    "purchases off the books": off_the_books,
    "orders lost from before the copy": lost_too_early,
    "orders left waiting": left_waiting,
    "look-alikes with no case": lookalikes_without_a_case,
    "snapshots not noticed": unnoticed,
    "wrong books": wrong_books,
    "wrong codes": money.wrong_codes,
    "missing codes": money.missing_codes,
    "mail to the wrong person": mail.misdirected,
    "mail repeated": mail.repeated,
}
