"""An accepted order is bought, unless there is a good reason why not."""

from tests.machine.model import VOID
from tests.machine.registry import check, final_check

_OUTCOME_UNKNOWN = ("drop_before", "error_before", "error_after", "late_commit", "hang")
# After the last fault, breakers may take this long to let an order through.
_RECOVERY = 3600


def _open_routes(model, order, part):
    """Those that are within its reservation, and have not refused it."""
    routes = order.routes if order.reward else order.routes & {part["provider"]}
    return routes - set(model.met(part["id"], "refuse"))


def _may_end_unbought(model, order, part):
    approval = (order.shown["hold"] or {}).get("approval")
    return (
        any(part["id"] in cancel.fulfilments for cancel in order.cancels)
        or part["id"] in model.closed_by_operator
        or order.rejected
        or any(each.fulfilment == part["id"] for each in model.unfunded)
        or (approval and approval["decision"] == "expired" and _may_lack_approval(order))
        or not _open_routes(model, order, part)
        or order.deadline <= min(model.now + 1, model.healed_at + _RECOVERY)
    )


def _may_lack_approval(order):
    return order.approved is None or order.restored


@check
def fails_only_for_a_reason(model):
    for order in model.orders:
        for part in order.parts:
            is_lost = part["status"] in VOID and not model.bought(part["id"])
            if is_lost and not _may_end_unbought(model, order, part):
                routes, why = " or ".join(sorted(_open_routes(model, order, part))), part["reason"]
                yield f"{order.key} is {part['status']}, but {routes} could buy it: {why}"


@check
def asks_for_approval_only_when_needed(model):
    for order in model.orders:
        is_within = order.routes and order.reserved <= order.lowest_threshold
        if order.awaits_approval and is_within and not order.needs_approval:
            yield f"{order.key} awaits approval, but could be bought for {order.reserved}"


def _may_have_been_lost(model, fulfilment):
    slow = model.slow_at.intersection(model.met(fulfilment, "latency", "refuse", "rate_limit"))
    return slow or model.met(fulfilment, *_OUTCOME_UNKNOWN)


@final_check
async def every_order_ends_or_has_a_case(site, model):
    cases = {case["id"] for case in await site.cases()}
    for order in model.orders:
        for part in order.parts:
            id, status = part["id"], part["status"]
            if id in cases:
                is_known_there = any(p.fulfilment == id for p in model.purchases + model.unfunded)
                if not (order.restored or is_known_there or _may_have_been_lost(model, id)):
                    yield f"{order.key} has a case, though its outcome was never in doubt"
            elif status in ("held", "queued", "unconfirmed"):
                if not order.awaits_a_person:
                    yield f"{order.key} is still {status}, and has no case: {part['reason']}"
            elif status not in VOID and not model.bought(id, part["provider"]):
                yield f"{order.key} is {status}, but {part['provider']} never sold it"
            elif model.bought(id) and not (
                part["provider_order_id"] or id in model.closed_by_operator
            ):
                yield f"{order.key} is {status} with no case, but it was bought"
