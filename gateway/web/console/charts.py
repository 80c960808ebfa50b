"""Line charts, laid out on a 100 by 100 grid for a template to draw as SVG."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count

Values = list[float | None]


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    # The same length for each series. None is a gap.
    series: Mapping[str, Values]
    write: Callable[[float], str] = "{:,.0f}".format
    # The top of the lowest scale.
    least: float = 2

    @property
    def peak(self) -> float:
        return max((value or 0 for values in self.series.values() for value in values), default=0)

    @property
    def top(self) -> float:
        """A round number whose half is round too."""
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
