"""Which of a named reward's routes to try, and in what order."""

import random
from collections.abc import Callable
from dataclasses import dataclass

from gateway.catalogue.pricing import mixed_currencies
from gateway.config import RouteSettings, Strategy
from gateway.orders.model.records import Sourcing


@dataclass(frozen=True, slots=True)
class UsableRoute:
    settings: RouteSettings
    sourcing: Sourcing
    estimate: bool


def in_order(
    routes: list[UsableRoute],
    strategy: Strategy,
    *,
    is_healthy: Callable[[str], bool],
    rng: random.Random | None,
) -> list[UsableRoute]:
    """Routes whose provider is paused or failing come last, whatever the strategy."""
    match strategy:
        case Strategy.PRIORITY:
            ranked = routes
        case Strategy.LOWEST_COST:
            currencies = sorted({route.sourcing.cost.currency for route in routes})
            if len(currencies) > 1:
                raise mixed_currencies(currencies)
            ranked = sorted(routes, key=lambda route: route.sourcing.cost.amount)
        case Strategy.WEIGHTED:
            ranked = sorted(routes, key=lambda route: _finishing_time(route.settings.weight, rng))
    return sorted(ranked, key=lambda route: not is_healthy(route.settings.provider))


def _finishing_time(weight: int, rng: random.Random | None) -> float:
    """A random sort key, by which each route comes first in proportion to its weight."""
    return (rng or random).expovariate(weight) if weight else float("inf")
