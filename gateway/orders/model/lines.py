"""What each item comes to, in money and in points, before and after its void units.

Every figure of an order is a sum of these, so its parts always add up.
"""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from gateway.catalogue.pricing import Terms
from schemas.money import ZERO, Money


class LineAmounts(NamedTuple):
    total: Money
    points: int | None
    void_quantity: int
    net_total: Money
    net_points: int | None


# Cached, since every commit and view of an order needs these and they seldom change.
@lru_cache(maxsize=64)
def amounts_by_position(
    items: tuple[tuple[int, Decimal, int | None, int, int], ...],
    currency: str,
    points_per_unit: Decimal | None,
) -> Mapping[int, LineAmounts]:
    """From each item's position, total, caller's points, quantity and void quantity."""
    ordered = sorted(items)
    points = points_of((item[1:3] for item in ordered), currency, Terms(points=points_per_unit))
    return {
        position: line_amounts(Money(total, currency), its_points, quantity, void)
        for (position, total, _, quantity, void), its_points in zip(ordered, points, strict=True)
    }


def points_of(
    lines: Iterable[tuple[Decimal, int | None]], currency: str, terms: Terms
) -> list[int | None]:
    """Each line's points: those that the caller gave, or else its total at the programme's rate.

    The running total is rounded, not each line, so that the lines add up to the whole.
    """
    points: list[int | None] = []
    running, counted = ZERO, 0
    for total, given in lines:
        running += total
        reached = terms.points_for(Money(running, currency))
        points.append(given if given is not None or reached is None else reached - counted)
        counted = reached or 0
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
