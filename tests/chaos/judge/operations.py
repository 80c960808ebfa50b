"""Cancels, payment changes, redeems and top-ups, against what the providers really did."""

from collections import defaultdict

from tests.chaos.judge.orders import was_cancelled_as_absent, was_not_approved

# The operation behind each kind of action. A provider refuses a second refund, but it was sent.
OPERATION_OF = {
    "refund": "cancel",
    "repeated_refund": "cancel",
    "payment": "payment",
    "redeem": "redeem",
    "top_up": "top_up",
}


def repeated(evidence):
    """No order has more than one operation asked of it."""
    asked = {(each.key, each.provider, each.kind) for each in evidence.operations}
    for (key, provider, kind), actions in _done(evidence).items():
        if len(actions) > (wanted := int((key, provider, kind) in asked)):
            yield f"{provider} had {len(actions)} of {kind} for {key}, which asked for {wanted}"
    for each in evidence.operations:
        if len({answer["id"] for answer in each.answers}) > 1:
            yield f"the {each.kind} of {each.key} was recorded twice"


def misreported(evidence):
    done = _done(evidence)
    in_review = {case.get("operation_id") for case in evidence.account.cases}
    withdrawn = {
        each["id"]
        for _, each in evidence.fulfilments()
        if each["status"] == "cancelled" and each["provider_order_id"] is None
        if not was_not_approved(each)
    }
    absent = {
        each["id"]
        for order, each in evidence.fulfilments()
        if was_cancelled_as_absent(evidence, order, each)
    }
    for asked in evidence.operations:
        actions = done.get((asked.key, asked.provider, asked.kind), [])
        happened = bool(actions) or (asked.kind == "cancel" and asked.fulfilment_id in withdrawn)
        # With no answer to acknowledge it, it was refused outright.
        name = asked.answers[0]["id"] if asked.answers else None
        status = evidence.account.operations.get(name, "gone") if name else "refused"
        endings = {answer["status"] for answer in asked.answers} - {"queued", "unconfirmed"}
        what = f"the {asked.kind} of {asked.key} is {status}"
        if any(asked.detail.items() - _scalars(action) for action in actions):
            yield f"{what}, and {asked.provider} did something else"
        elif endings - {status}:
            yield f"{what}, after its caller was told otherwise"
        elif status == "unconfirmed":
            if name not in in_review:
                yield f"{what}, with no case"
            elif happened and asked.kind in ("cancel", "payment"):
                yield f"{what}, though the order shows it"
        elif status == "refused" and asked.fulfilment_id in absent:
            continue  # it came while the outcome was unknown, and its answer stands
        elif status != ("succeeded" if happened else "refused"):
            yield f"{what}, and {'happened' if happened else 'never happened'}"


def _done(evidence):
    done = defaultdict(list)
    for provider, actions in evidence.actions.items():
        for action in actions:
            if kind := OPERATION_OF.get(action["kind"]):
                key = evidence.buyers.get((provider, action["order_id"]))
                done[key, provider, kind].append(action)
    return done


def _scalars(action):
    return {(name, value) for name, value in action.items() if isinstance(value, str)}
