"""Charts, laid out on a 100 by 100 grid for a template to draw as SVG."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_UP, Decimal
from functools import cached_property
from itertools import count
from typing import Generic, TypeVar

from schemas.money import ZERO, Money

T = TypeVar("T")
Values = list[float | None]


@dataclass(frozen=True)
class Chart:
    """A line chart of one or more series, on a scale that starts at zero."""

    title: str
    caption: str
    # The same length for each series. None is a gap.
    series: Mapping[str, Values]
    write: Callable[[float], str] = "{:,.0f}".format
    # The scale reaches at least this high, however small the values are.
    least: float = 2

    @property
    def peak(self) -> float:
        return max((value or 0 for values in self.series.values() for value in values), default=0)

    @property
    def top(self) -> float:
        """The top of the scale: a round number whose half is round too."""
        rounds = (self.least * step * 10.0**power for power in count() for step in (1, 2, 3, 5))
        peak = self.peak
        return next(top for top in rounds if top >= peak)

    def line(self, values: Values) -> str:
        moves = ("M" if before is None else "L" for before in [None, *values])
        return "".join(
            move + at for move, at in zip(moves, self._points(values), strict=False) if at
        )

    def dots(self, values: Values) -> str:
        """Steps of no length, which a round line cap turns into dots. Zero gets none."""
        return "".join(f"M{at}h0" for at in self._points([each or None for each in values]) if at)

    def _points(self, values: Values) -> list[str | None]:
        top, last = self.top, len(values) - 1
        return [
            None if value is None else f"{100 * index / last:.1f} {100 - 100 * value / top:.1f}"
            for index, value in enumerate(values)
        ]


@dataclass(frozen=True)
class Bars(Generic[T]):
    """A bar chart of labelled amounts in one currency. An amount may be negative."""

    bars: Sequence[tuple[T, Money]]

    @property
    def currency(self) -> str:
        return self.bars[0][1].currency

    @cached_property
    def marks(self) -> tuple[Decimal, Decimal, Decimal]:
        """The scale's top, middle and bottom. It always takes in zero."""
        amounts = [money.amount for _, money in self.bars]
        top, bottom = _rounded_up(max(amounts)), ZERO - _rounded_up(-min(amounts))
        if top == bottom:
            top = Decimal(1)
        return top, (top + bottom) / 2, bottom

    def span_of(self, amount: Decimal) -> tuple[Decimal, Decimal]:
        """Where an amount's bar starts, from the bottom of the scale, and how long it is."""
        top, _, bottom = self.marks
        start, length = min(amount, ZERO) - bottom, abs(amount)
        return round(100 * start / (top - bottom), 2), round(100 * length / (top - bottom), 2)


def _rounded_up(amount: Decimal) -> Decimal:
    """The amount rounded up to one significant digit, or zero if it is not positive."""
    if amount <= 0:
        return ZERO
    return amount.quantize(Decimal(1).scaleb(amount.adjusted()), ROUND_UP)
