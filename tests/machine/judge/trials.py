"""An order that has a healthy route is seldom used to test a provider that is known to fail."""

import math

from tests.machine.model import BREAKER_FAILURES, NEVER, PRICED, may_use, moment
from tests.machine.registry import check


def _is_noticed(model, provider, outage):
    if outage.kind == "no funds":
        return any(each.at >= outage.began_at - 0.001 for each in model.unfunded)
    since = model.faulted[provider][outage.earlier_faults :]
    return sum(each["kind"] == "error_before" for each in since) >= BREAKER_FAILURES


def _has_a_healthy_route(model, order):
    """Only where no limit, approval or old configuration could be what keeps it from that route."""
    programme, *others = model.programmes
    if others or "limits" in programme or order.reward in (None, PRICED) or order.shown["hold"]:
        return False
    routes = {each["provider"] for each in programme["rewards"][order.reward]["routes"]}
    routes = {each for each in routes if may_use(programme, each)}
    most = int(programme["approval"]["above"])
    return any(model.prices[each] * order.quantity <= most for each in routes - model.disturbed)


@check
def few_orders_are_trials(model):
    newest = model.orders[-1] if model.orders else None
    for provider, outage in model.outages.items():
        if outage.noticed_at == NEVER:
            if _is_noticed(model, provider, outage):
                outage.noticed_at = outage.judged_to = model.now
            continue
        is_new = newest.shown and moment(newest.shown["created_at"]) > outage.judged_to - 0.001
        outage.judged_to = model.now
        if not (is_new and _has_a_healthy_route(model, newest)):
            continue
        outage.avoidable += 1
        part = newest.parts[0]["id"]
        if any(each.fulfilment == part for each in model.unfunded) and outage.kind == "no funds":
            yield f"{newest.key} was sent to an account that was known to be empty"
        outage.trials += provider in model.met(part, "error_before")
        if outage.kind != "no funds" and outage.trials > math.ceil(outage.avoidable / 4):
            yield f"{outage.trials} of {outage.avoidable} orders were sent into {provider}'s outage"
