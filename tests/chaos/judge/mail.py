"""The relay's log against the providers' ledgers: each code goes to its recipient, and once."""

from collections import defaultdict
from itertools import pairwise

from tests.chaos.judge.money import FREE
from tests.chaos.judge.orders import FINAL, word_for
from tests.chaos.plan import recipient_address

# After these, the relay has the message and the gateway cannot know it.
LOSE_THE_ANSWER = ("drop_answer", "stall")
# These cut off a message that the relay took within this many seconds of their start.
CUT_OFF, CUT_OFF_WITHIN = ("gateway", "everything", "relay"), 5
# These only delay an answer or its storing, so they must last until a gateway gives up on it.
DELAY, GIVES_UP_AFTER = ("stall", "store", "empty store", "silence", "resets"), 5


def unmailed(evidence):
    """Only the relay's refusal excuses it, or a case: for a refund, or a code that never came."""
    reached = _reached(evidence)
    served = {code["value"] for codes in evidence.account.codes.values() for code in codes}
    linked = {
        (each["provider"], each["provider_order_id"]): each for _, each in evidence.fulfilments()
    }
    excused = {*evidence.mail_refused, *_awaiting_refund(evidence)}
    for (provider, name), entry in evidence.entries.items():
        address = _address_for(evidence.buyers[provider, name])
        if FINAL.get((provider, word_for(entry))) in FREE or address in excused:
            continue
        fulfilment = linked.get((provider, name))
        # One that is not linked is on offer in a case, or else is counted as unknown.
        is_a_case = not fulfilment or {"codes_missing", "unfamiliar_status"} & {
            *evidence.reasons.get(fulfilment["id"], ())
        }
        owed = [code for code in entry["codes"] if code in served or not is_a_case]
        if missing := [code for code in owed if (code, address) not in reached]:
            yield f"{len(missing)} of the codes of {provider} order {name} never reached {address}"


def misdirected(evidence):
    """By the codes in a message, and by the orders that it names. No code is quoted."""
    owners = _owners(evidence) | {key: key for key in evidence.wanted}
    for mail in evidence.mailed:
        keys = {owners[word] for word in mail.words if word in owners}
        if others := sorted(str(key) for key in keys if _address_for(key) != mail.to):
            yield f"{mail.message_id} went to {mail.to}, and is for {', '.join(others)}"


def repeated(evidence):
    owners, copies, ids = _owners(evidence), defaultdict(list), defaultdict(set)
    for mail in evidence.mailed:
        copies[mail.message_id].append(mail)
        for code in owners.keys() & mail.words:
            ids[code].add(mail.message_id)
    for key in sorted({str(owners[code]) for code, each in ids.items() if len(each) > 1}):
        yield f"a code of {key} was mailed under more than one Message-ID"
    for message_id, each in copies.items():
        if not all(_was_in_doubt(earlier, evidence.disruptions) for earlier, _ in pairwise(each)):
            yield f"{message_id} was sent again, though the relay had answered"


def wrong_handovers(evidence):
    """What each item says of the codes that the gateway has, against what the relay saw."""
    reached, refused = _reached(evidence), set(evidence.mail_refused)
    may_wait = _awaiting_refund(evidence)
    for order in evidence.account.orders:
        address = _address_for(order["reference"])
        statuses = {each["id"]: each["status"] for each in order["fulfilments"]}
        for item in order["items"]:
            served = evidence.account.codes.get(order["id"], ())
            codes = [code["value"] for code in served if code["item_id"] == item["id"]]
            if not codes or statuses[item["fulfilment_id"]] in FREE:
                continue
            status = (item["handover"] or {}).get("status")
            if status == "sent":
                is_true = all((code, address) in reached for code in codes)
            elif status == "waiting":
                is_true = address in may_wait
            else:  # reading the code of a failed e-mail, as the run does, collects it
                is_true = status in ("failed", "collected") and address in refused
            if not is_true:
                yield f"the hand-over of {item['id']} is {status}"


def _address_for(key):
    return key and recipient_address(key)


def _awaiting_refund(evidence):
    """The recipients whose codes may be void, since a refund's outcome is before a person."""
    in_review = {case.get("operation_id") for case in evidence.account.cases}
    return {
        _address_for(asked.key)
        for asked in evidence.operations
        if asked.kind == "cancel" or asked.detail.get("status") == "REFUNDED"
        if any(answer["id"] in in_review for answer in asked.answers)
    }


def _owners(evidence):
    """The key behind each code that a provider issued."""
    entries = evidence.entries.items()
    return {code: evidence.buyers[at] for at, entry in entries for code in entry["codes"]}


def _reached(evidence):
    owners = _owners(evidence)
    return {(word, mail.to) for mail in evidence.mailed for word in mail.words if word in owners}


def _was_in_doubt(mail, disruptions):
    def explains(each):
        if each.kind in CUT_OFF:
            return abs(mail.at - each.began) <= CUT_OFF_WITHIN
        is_long = each.kind in DELAY and each.ended - each.began >= GIVES_UP_AFTER
        return is_long and each.began - CUT_OFF_WITHIN <= mail.at <= each.ended + CUT_OFF_WITHIN

    return mail.fault in LOSE_THE_ANSWER or any(map(explains, disruptions))
