"""Which of a named reward's routes to try, and in what order."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile

from gateway.catalogue.pricing import mixed_currencies
from gateway.config import ProgrammeSettings, RewardSettings, RouteSettings, Strategy
from gateway.connections import Readiness
from gateway.orders.model.records import Sourcing
from schemas.requests import Customer, Recipient


@dataclass(frozen=True, slots=True)
class UsableRoute:
    settings: RouteSettings
    sourcing: Sourcing
    estimate: bool


def person_of(recipient: Recipient, customer: Customer) -> str:
    """Who weighted routes are drawn for. Give the recipient with the customer's defaults."""
    if recipient.id:
        return recipient.id
    email = (recipient.email or "").lower()
    # A customer who sends gifts to many people lends each of them the same e-mail address.
    if recipient.email == customer.email and recipient.name != customer.name:
        return f"{email} {recipient.name}"
    return email or customer.id or recipient.name or ""


def in_order(
    routes: list[UsableRoute],
    programme: ProgrammeSettings,
    reward: RewardSettings,
    person: str,
    *,
    readiness: Callable[[str], Readiness],
) -> list[UsableRoute]:
    """Routes whose provider is paused or failing come last, whatever the strategy."""
    match programme.strategy_of(reward):
        case Strategy.PRIORITY:
            ranked = routes
        case Strategy.LOWEST_COST:
            currencies = sorted({route.sourcing.cost.currency for route in routes})
            if len(currencies) > 1:
                raise mixed_currencies(currencies)
            ranked = sorted(routes, key=lambda route: route.sourcing.cost.amount)
        case Strategy.WEIGHTED:
            ranked = sorted(
                routes, key=lambda each: _draw(person, each.settings, programme, reward)
            )
    return sorted(ranked, key=lambda route: readiness(route.settings.provider))


def _draw(
    person: str, route: RouteSettings, programme: ProgrammeSettings, reward: RewardSettings
) -> float:
    """A sort key by which, over many people, each route comes first in proportion to its weight.

    This is weighted rendezvous hashing. No route's key depends on another's weight, so raising one
    weight only moves people to that route. The reward and the SKU are not hashed, so rewards with
    the same weights send a person to the same provider. Changing the hash would move people.
    """
    if reward.strategy is None:
        # The share is the connection's, so its routes draw alike and keep their order.
        weight, nth = programme.split.get(route.provider, 0), 0
    else:
        earlier = takewhile(lambda other: other is not route, reward.routes)
        weight, nth = route.weight, sum(other.provider == route.provider for other in earlier)
    if not weight:
        return math.inf
    digest = hashlib.sha256(f"{route.provider} {nth} {person}".encode()).digest()
    uniform = (int.from_bytes(digest[:6], "big") + 1) / 2**48
    return -math.log(uniform) / weight
