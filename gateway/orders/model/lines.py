"""What each item comes to, in money and in points, before and after its void units.

Every figure of an order is a sum of these, so its parts always add up.
"""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from gateway.catalogue.pricing import Terms
from schemas.money import ZERO, Money


class ItemFigures(NamedTuple):
    total: Decimal
    # The points that the caller gave.
    points: int | None
    quantity: int
    # For one unit, if it is a reward with a price of its own.
    price: Decimal | None
    void_quantity: int = 0


class LineAmounts(NamedTuple):
    total: Money
    points: int | None
    void_quantity: int
    net_total: Money
    net_points: int | None


# Cached, since every commit and view of an order needs these and they seldom change.
@lru_cache(maxsize=64)
def amounts_by_position(
    items: tuple[tuple[int, ItemFigures], ...],
    currency: str,
    points_per_unit: Decimal | None,
) -> Mapping[int, LineAmounts]:
    ordered = sorted(items)
    points = points_of((item for _, item in ordered), currency, Terms(points=points_per_unit))
    return {
        position: line_amounts(Money(it.total, currency), its_points, it.quantity, it.void_quantity)
        for (position, it), its_points in zip(ordered, points, strict=True)
    }


def points_of(lines: Iterable[ItemFigures], currency: str, terms: Terms) -> list[int | None]:
    """Each line's points: those that the caller gave, or else its total at the programme's rate.

    The running total is rounded, not each line, so that the lines add up to the whole. A
    reward with a price stands outside that: each unit has the same points in any basket.
    """
    points: list[int | None] = []
    running, counted = ZERO, 0
    for line in lines:
        if line.price is None:
            running += line.total
            reached = terms.points_for(Money(running, currency))
            own, counted = reached and reached - counted, reached or 0
        else:
            for_one = terms.points_for(Money(line.price, currency))
            own = for_one and for_one * line.quantity
        points.append(own if line.points is None else line.points)
    return points


def line_amounts(total: Money, points: int | None, quantity: int, void: int) -> LineAmounts:
    if not void:
        return LineAmounts(total, points, 0, total, points)
    net_total = Money.rounded(total.amount * (quantity - void) / quantity, total.currency)
    # Half up, as money is. What is kept is rounded, so the refunds add up to the whole.
    net_points = points and (2 * points * (quantity - void) + quantity) // (2 * quantity)
    return LineAmounts(total, points, void, net_total, net_points)


def sum_points(points: Iterable[int | None]) -> int | None:
    """None if none of them is in points."""
    given = [each for each in points if each is not None]
    return sum(given) if given else None
