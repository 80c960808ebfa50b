"""What a reward's own settings ask of a route: its countries, its value and its cost. No I/O."""

from decimal import Decimal

from msgspec import UNSET

from gateway.catalogue import Choice
from gateway.catalogue.pricing import ExactCost, cost_over
from gateway.config import RewardSettings, RouteSettings
from schemas.catalogue import ValueRange
from schemas.lifecycle import CodesState
from schemas.money import MAX_AMOUNT, ZERO, Money
from schemas.reading import Fault


def meets_need_for_code(reward: RewardSettings, choice: Choice) -> bool:
    return not reward.needs_code or choice.offer.codes is CodesState.PENDING


def serves(route: RouteSettings, country: str | None) -> bool:
    return not route.countries or country in route.countries


def sole_value(route: RouteSettings, choice: Choice) -> Money | None:
    """The one value that a route supplies, if it has only one and that is known."""
    variant = choice.variant
    return route.value if variant.value_range else variant.face_value


def value_to_send(route: RouteSettings, choice: Choice, asked: Money | None) -> Money | None:
    """The value for the provider. A card of a fixed denomination takes none."""
    return route.value or (asked if choice.variant.value_range else None)


def value_fault(route: RouteSettings, choice: Choice, asked: Money | None, at: str) -> Fault | None:
    """A fault if the route has a value of its own that is not the caller's.

    A route that takes any value is checked against its product's range, as a variant is.
    """
    if asked is None or (choice.variant.value_range and not route.value):
        return None
    if (own := sole_value(route, choice)) == asked:
        return None
    return Fault(at, f"it supplies only {own}" if own else "it has no face value", "other_value")


def values_on(route: RouteSettings, choice: Choice, within: ValueRange) -> list[Money]:
    """The least and the most value that a route supplies within a range. Empty if it has none."""
    currency, offered = within.currency, choice.variant.value_range
    low, high = _bounds(within)
    if offered and not route.value and offered.values is UNSET:
        own_low, own_high = _bounds(offered)
        ends = [max(low, own_low), min(high, own_high)]
        is_met = offered.currency == currency and ends[0] <= ends[1]
        return [Money.rounded(end, currency) for end in ends] if is_met else []
    own = sole_value(route, choice)
    values = [own] if own else (offered and offered.values) or []
    amounts = [v.amount for v in values if v.currency == currency and low <= v.amount <= high]
    return [Money.rounded(end(amounts), currency) for end in (min, max) if amounts]


def cost_fault(reward: RewardSettings, cost: ExactCost, quantity: int, at: str) -> Fault | None:
    why = cost_over(reward.most_cost(cost.currency), cost, quantity)
    return Fault(at, why, "max_cost_exceeded") if why else None


def _bounds(values: ValueRange) -> tuple[Decimal, Decimal]:
    return (
        values.min.amount if values.min else ZERO,
        values.max.amount if values.max else Decimal(MAX_AMOUNT),
    )
