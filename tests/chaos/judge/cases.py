"""A gateway that put every order before a person would break no other rule."""

from datetime import datetime

from tests.chaos.judge.orders import LONGEST_CALL, word_for
from tests.chaos.plan import key_in

# Cases that no fault accounts for: a busy machine loses a few calls by itself.
SPARE_CASES, SPARE_SHARE = 5, 0.002
# Of the orders, with `absent_after`.
MOST_NOT_FOUND = 0.001
# These leave the outcome unknown. Even a call that was carried out may have made nothing, since
# the reply that was lost may have been a refusal or an expired token.
LOSE_THE_REPLY = {
    *("hang", "error_before", "drop_before", "late_commit"),
    *("hang_after", "error_after", "drop_after", "cut_off", "html"),
}
# How a send ends when a disruption cuts it short.
OUTCOMES_OF = {
    "provider": ("connection_lost",),
    "stall": ("timeout", "claim_lapsed"),
    **dict.fromkeys(
        ("gateway", "store", "everything", "empty store", "silence", "resets"), ("claim_lapsed",)
    ),
}
CALLS = {
    "order": "create_order",
    "cancel": "refund_order",
    "payment": "update_order",
    "redeem": "redeem_code",
    "top_up": "top_up_code",
}


def beyond_the_bound(evidence):
    unexplained = unexplained_cases(evidence)
    if len(unexplained) > spare_cases(evidence):
        yield from unexplained
    unfound = [
        case
        for case in evidence.account.cases
        if case["kind"] == "order" and "not_found" in case["reasons"]
    ]
    if evidence.absent_after and len(unfound) > MOST_NOT_FOUND * len(evidence.wanted):
        yield from (f"{case['id']} is not_found in spite of absent_after" for case in unfound)


def spare_cases(evidence):
    """A request that was abandoned before the provider had read it cannot be traced to a case."""
    writes = (write for each in evidence.faulted_writes.values() for write in each)
    abandoned = sum(write["kind"] == "abandoned" for write in writes)
    return SPARE_CASES + int(SPARE_SHARE * len(evidence.wanted)) + abandoned


def unexplained_cases(evidence):
    """Each reason of each case must follow from something that was done to that very order."""
    faulted = set(_faulted(evidence))
    unfunded = {
        (provider, action["order_id"])
        for provider, actions in evidence.actions.items()
        for action in actions
        if action["kind"] == "unfunded"
    }

    def is_explained(case, reason):
        provider = case["provider"]
        entry = evidence.entries.get((provider, case["provider_order_id"]))
        match reason:
            case "not_found" | "resend_unsuccessful":
                call = (evidence.keys.get(case["order_id"]), provider, CALLS[case["kind"]])
                return call in faulted or _was_cut_short(case, evidence.disruptions)
            case "unfamiliar_status":
                return "quarantined" in (case["provider_status"] or "")
            case "codes_missing":
                return entry and entry["codes_withheld"]
            case "stopped_by_provider":
                return entry and (
                    word_for(entry) == "REJECTED" or (provider, entry["id"]) in unfunded
                )
        return False

    return [
        f"{case['id']} is {reason}, and no fault accounts for it"
        for case in evidence.account.cases
        for reason in case["reasons"]
        if not is_explained(case, reason)
    ]


def _faulted(evidence):
    owners = {code: at for at, entry in evidence.entries.items() for code in entry["codes"]}
    for provider, writes in evidence.faulted_writes.items():
        for write in writes:
            path = write["path"]
            if "code" in path:
                key = evidence.buyers.get(owners.get(path["code"]))
            elif "id" in path:
                key = evidence.buyers.get((provider, path["id"]))
            else:
                key = key_in(write["request"])
            if write["kind"] in LOSE_THE_REPLY:
                yield key, provider, write["operation"]


def _was_cut_short(case, disruptions):
    sent_at = datetime.fromisoformat(case["first_sent_at"]).timestamp()
    outcome = (case["last_outcome"] or {}).get("code")
    return any(
        outcome in OUTCOMES_OF.get(each.kind, ())
        for each in disruptions
        if each.began - LONGEST_CALL <= sent_at <= each.ended
    )
