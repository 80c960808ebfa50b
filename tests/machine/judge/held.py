"""A held order waits quietly, and goes as it was accepted unless something has changed."""

from tests.machine.registry import check

# A day's reconciliation, and a gateway's first look at the list.
_ROUTINE_LISTS = 2


class _Accepted(dict):
    """By order: its first route, and the circumstances then. None once they have changed."""


class _Before:
    lists = 0
    was_idle = True


def _circumstances(model, order):
    """What the choice of a route depends on. None if the gateway may have reason to avoid one."""
    rewards = [programme["rewards"].get(order.reward) for programme in model.programmes]
    routes = {route["provider"] for reward in rewards if reward for route in reward["routes"]}
    if routes & model.disturbed or order.restored or len(rewards) > 1:
        return None
    return model.programmes, dict(model.prices)


@check
def a_release_keeps_its_route(model):
    accepted = model.state(_Accepted)
    for order in (each for each in model.orders if each.reward and each.shown):
        now, route = _circumstances(model, order), order.parts[0]["provider"]
        first_route, then = accepted.setdefault(order.key, (route, now))
        if now is None or now != then:
            accepted[order.key] = first_route, None
        elif route != first_route:
            yield f"{order.key} moved from {first_route} to {route}, though nothing had changed"


@check
def no_polls_for_held_orders(model):
    before = model.state(_Before)
    parts = [part for order in model.orders for part in order.parts if part["provider"] == "gps"]
    is_idle = before.was_idle and not (model.restores or "gps" in model.disturbed)
    is_idle &= all(part["status"] == "held" for part in parts)
    if is_idle and (lists := model.lists_at_gps - before.lists) > _ROUTINE_LISTS:
        yield f"GPS was asked for its orders {lists} times, though it has never been sent one"
    before.lists, before.was_idle = model.lists_at_gps, is_idle
