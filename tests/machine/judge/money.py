"""No limit is passed, and the books agree with the providers' ledgers."""

from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal

from tests.machine.model import PRICED, VOID, amount, moment
from tests.machine.registry import check, final_check


class _Before:
    def __init__(self):
        self.totals, self.in_doubt, self.now, self.restores = {}, set(), 0, 0


class _Restores:
    count = 0


def _periods(at):
    day = datetime.fromtimestamp(at, UTC)
    return {("per_day", f"{day:%F}"), ("per_month", f"{day:%Y-%m}")}


def _recipient(order):
    """No provider is told a person's id, and each order here goes to an address of its own."""
    return "per_recipient", f"the address of {order.key}" if order.lacks_request else order.person


def _counted_in(order):
    """The allowances that an order surely uses. One that is released late may use either day's."""
    released_at = (order.shown["hold"] or {}).get("released_at")
    left_at = moment(released_at) if released_at else order.due_at
    if order.shown["recovered"]:  # on the day it was bought
        return _periods(moment(order.shown["created_at"])) | {_recipient(order)}
    return _periods(order.due_at) & _periods(left_at) | {_recipient(order)}


def _limit(programme, name):
    limit = programme.get("limits", {}).get(name, "Infinity")
    return Decimal(limit[0]["amount"] if isinstance(limit, list) else limit)


def _top_ups(model):
    return [each for each in model.actions["giftpro"] if each["kind"] == "top_up"]


@check
def never_past_a_limit(model):
    """What was within the limits stays, so only an order that is new or has risen is judged."""
    before, shown = model.state(_Before), [order for order in model.orders if order.shown]
    totals = {order.key: amount(order.shown["net_total"]) for order in shown}
    spent, grown = Counter(), set()
    for order in shown:
        spent.update(dict.fromkeys(_counted_in(order), totals[order.key]))
        if totals[order.key] > before.totals.get(order.key, 0) and order.key not in before.in_doubt:
            grown |= _counted_in(order)
    for top_up in model.top_ups:
        counted_in = _periods(top_up.at) | {_recipient(top_up.order)}
        spent.update(dict.fromkeys(counted_in, top_up.amount))
        if top_up.at > before.now:
            grown |= counted_in
    if model.restores == before.restores:  # what a restore brings back was bought already
        for name, which in sorted(grown):
            limit = max(_limit(programme, name) for programme in model.programmes)
            if spent[name, which] > limit:
                yield f"{spent[name, which]} is spent for {which}, and {name} is {limit}"
    before.totals, before.restores, before.now = totals, model.restores, model.now - 0.001
    # An order that turns up at a provider must be counted, whatever the limits say.
    before.in_doubt |= {
        order.key
        for order in shown
        if order.lacks_request or any(p["status"] == "unconfirmed" for p in order.parts)
    }


@check
def a_restore_leaves_no_purchase_off_the_books(model):
    """Whether or not callers replay. `the_books_agree` then follows each order into the journal."""
    seen = model.state(_Restores)
    if seen.count == model.restores:
        return
    seen.count = model.restores
    for purchase in model.purchases:
        order = model.order_of(purchase.fulfilment)
        parts = [part for part in order.parts if part["id"] == purchase.fulfilment] if order else []
        if order and not any(part["provider_order_id"] or part["needs_review"] for part in parts):
            yield f"{purchase.provider} sold {order.key}, and the restored store does not show it"


@final_check
async def totals_are_what_was_bought(site, model):
    for order in model.orders:
        for part in order.parts:
            bought = model.bought(part["id"])
            if len(bought) != 1 or not part["provider_order_id"] or part["status"] in VOID:
                continue
            if not model.was_price_known(bought[0]):
                continue
            items = [item for item in order.shown["items"] if item["fulfilment_id"] == part["id"]]
            total = sum(amount(item["total"]) for item in items)
            total = amount(part["cost"]) if order.reward == PRICED else total
            if total != bought[0].price:
                yield f"{order.key} shows {total}, but was bought for {bought[0].price}"


@final_check
async def the_books_agree(site, model):
    entries = await site.listed("journal")
    booked, held = Counter(), [order for order in model.orders if order.is_unreleased]
    for entry in entries:
        booked["top-ups" if entry["type"] == "topped_up" else entry["order_id"]] += amount(
            entry["amount"]
        )
    for order in (each for each in model.orders if each.shown):
        standing = [item for item in order.shown["items"] if item["status"] not in VOID]
        owed = sum(amount(item["total"]) for item in standing)
        if owed != amount(order.shown["net_total"]):
            yield f"{order.key} shows {order.shown['net_total']}, and its items cost {owed}"
        # A held order enters the journal when it is released.
        if booked[order.id] != (0 if order in held else owed):
            yield f"the journal has {booked[order.id]} for {order.key}, whose items cost {owed}"
    topped_up = sum(Decimal(each["amount"]) for each in _top_ups(model))
    # After a restore, a top-up that may be a repeat waits for a person.
    if booked["top-ups"] > topped_up or (booked["top-ups"] < topped_up and not model.restores):
        yield f"the journal has {booked['top-ups']} of top-ups, and GiftPro made {topped_up}"
    reserved = amount((await site.caller("GET", "budget")).json()["reserved"])
    if reserved != (needed := sum(amount(order.shown["net_total"]) for order in held)):
        yield f"the budget reserves {reserved}, and held orders come to {needed}"
