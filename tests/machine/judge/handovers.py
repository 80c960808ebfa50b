"""Somebody is known to hand each voucher over, and no more is claimed than has happened."""

from tests.machine.model import DAY, VOID, moment
from tests.machine.registry import check, final_check, route_rule


class Reads(dict):
    """By item: how many restores there had been when a caller last read its valid code."""


class LastSeen:
    def __init__(self):
        self.programmes = []
        # By fulfilment: its provider, or None while it was held.
        self.providers = {}


@route_rule
def meets_handover(programme, provider):
    """Of the machine's vouchers, GPS sends its own and the others return a code."""
    return programme.get("handover") != ("platform" if provider == "gps" else "provider")


def _items(model):
    for order in model.orders:
        providers = {part["id"]: part["provider"] for part in order.parts}
        for item in order.shown["items"] if order.shown else ():
            yield order, item, providers[item["fulfilment_id"]]


@check
def routes_meet_the_handover_setting(model):
    """Judged when an order is placed, released or failed over. A restore moves it by evidence."""
    seen = model.state(LastSeen)
    programmes, seen.programmes = seen.programmes + model.programmes, model.programmes
    for order in model.orders:
        for part in order.parts:
            provider = None if part["status"] == "held" else part["provider"]
            was, seen.providers[part["id"]] = seen.providers.get(part["id"]), provider
            is_routed = provider not in (None, was) and part["status"] not in VOID
            is_met = any(meets_handover(each, provider) for each in programmes)
            if is_routed and not order.restored and not is_met:
                yield f"{order.key} went to {provider}, which does not meet handover"


@check
def handovers_claim_only_what_happened(model):
    reads = model.state(Reads)
    for order, item, provider in _items(model):
        if (handover := item["handover"]) is None:
            # Who hands a recovered item over is not known until it has a code, or has been sent.
            is_unknown = order.shown["recovered"] and item["codes"] == "none"
            if item["status"] not in VOID and not is_unknown:
                yield f"nobody is to hand {order.key} over"
            continue
        by, status = handover["by"], handover["status"]
        if (by == "provider") != (provider == "gps"):
            yield f"{order.key} is at {provider}, but is to be handed over by the {by}"
        if status == "sent" and not model.bought(item["fulfilment_id"]):
            yield f"{order.key} is sent, but was never bought"
        if status == "collected" and item["id"] not in reads:
            yield f"{order.key} is collected, but nobody has read its code"
        if (by, status) == ("platform", "waiting") and reads.get(item["id"]) == model.restores:
            yield f"{order.key} is still waiting, though its code was read"


@final_check
async def unread_codes_are_listed(site, model):
    listed = {order["id"] for order in await site.listed("handovers")}
    waits = {}
    for order, item, _ in _items(model):
        handover = item["handover"]
        if item["codes"] == "ready" and handover and handover["status"] == "waiting":
            waits[order.id] = max(waits.get(order.id, 0), model.now - moment(handover["at"]))
    for order in model.orders:
        waited = waits.get(order.id, 0)
        if abs(waited - DAY) > 60 and (order.id in listed) != (waited > DAY):
            yield f"{order.key} has waited {waited:.0f} s, and the list of overdue codes is wrong"
