"""Settings under which a code could be paid for and reach nobody, for `check` and `plan`."""

from collections import defaultdict
from collections.abc import Iterator

from gateway.catalogue import Choice, View
from gateway.config import Config, Scope
from gateway.lib.errors import Unavailable
from gateway.orders.quoting.handover import plan_handover
from gateway.orders.quoting.reward_terms import meets_need_for_code
from schemas.handover import HandoverBy, HandoverMode
from schemas.reading import Fault

_NO_READER = (
    "nobody would hand {what} over, since no client has this programme and codes:read; "
    'give one that scope, or set handover = "email"'
)


def handover_warnings(config: Config, programme: str, view: View) -> Iterator[str]:
    """Routes that differ in who hands a reward over, and codes that no client may read."""
    settings = view.programme
    has_reader = any(
        programme in client.programmes and Scope.CODES_READ in client.scopes
        for client in config.clients.values()
    )
    for name in settings.rewards:
        mode, routes = settings.handover_for(name), defaultdict(list)
        for where, choice in _routes(name, view):
            routes[_by(choice, mode)].append(where)
        senders, returners = routes[HandoverBy.PROVIDER], routes[HandoverBy.PLATFORM]
        # With a setting, the operator has said which of them the platform is ready for.
        if senders and returners and mode is None:
            yield (
                f"reward {name} has routes that differ in who hands it over: the provider at "
                f"{', '.join(senders)}, but the platform must read the code at "
                f"{', '.join(returners)}; set handover to say which it must be"
            )
        if returners and not has_reader:
            yield f"reward {name}: " + _NO_READER.format(what="its code")
    if not has_reader and any(_by(c, settings.handover) is HandoverBy.PLATFORM for c in _all(view)):
        yield _NO_READER.format(what="the codes of its products")


def skipped_routes(view: View) -> Iterator[str]:
    """Routes that cannot meet their reward's `handover`."""
    for name in view.programme.rewards:
        for where, choice in _routes(name, view):
            plan = plan_handover(choice.offer, view.programme.handover_for(name))
            if isinstance(plan, Fault):
                yield f"reward {name} cannot use {where}: {plan.message}"


def _by(choice: Choice, mode: HandoverMode | None) -> HandoverBy | None:
    plan = plan_handover(choice.offer, mode)
    return None if isinstance(plan, Fault) else plan.by


def _routes(name: str, view: View) -> Iterator[tuple[str, Choice]]:
    reward = view.programme.rewards[name]
    for route in reward.routes:
        try:
            choice = view.find_sku(route.provider, route.sku)
        except Unavailable:
            continue
        if choice and meets_need_for_code(reward, choice):
            yield f"{view.current_names[route.provider]} {route.sku}", choice


def _all(view: View) -> Iterator[Choice]:
    variants = (variant for product in view.products() for variant in product.variants)
    return filter(None, (view.find_variant(each.id) for each in variants if each.available))
