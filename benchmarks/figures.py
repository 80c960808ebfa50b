"""What a section found, and whether that meets its target."""

from dataclasses import dataclass
from statistics import median

from rich import box
from rich.table import Table


class InvalidRun(Exception):
    """The work was not really done, so there is no figure to give."""


def require(condition, otherwise):
    if not condition:
        raise InvalidRun(otherwise)


@dataclass
class Figure:
    """`ours` and `theirs` have a value for each round.

    A bound is on the ratio of their medians or, with no reference, on our median.
    """

    work: str
    unit: str
    ours: list[float]
    reference: str = ""
    theirs: list[float] | None = None
    at_least: float | None = None
    at_most: float | None = None

    @property
    def ratio(self):
        return median(self.ours) / median(self.theirs) if self.theirs else None

    @property
    def met(self):
        """None if there is no target."""
        value = self.ratio if self.theirs else median(self.ours)
        if self.at_least is not None:
            return value >= self.at_least
        return None if self.at_most is None else value <= self.at_most

    @property
    def target(self):
        sign, bound = ("≤", self.at_most) if self.at_least is None else ("≥", self.at_least)
        return "" if bound is None else f"{sign} {bound:g}{'×' if self.theirs else ''}"

    def as_json(self):
        return vars(self) | {"ratio": self.ratio, "met": self.met}


def interleaved(rounds, *measures):
    """Each measure's results. Who goes first changes, so that drift favours nobody."""
    results = [[] for _ in measures]
    turns = list(zip(measures, results, strict=True))
    for _ in range(rounds):
        for measure, taken in turns:
            taken.append(measure())
        turns.reverse()
    return results


def table(figures):
    columns = ("Work", "Unit", "Gateway", "Reference", "Its figure", "Ratio", "Target", "Result")
    drawn = Table(*columns, box=box.MARKDOWN)
    for figure in figures:
        drawn.add_row(
            figure.work,
            figure.unit,
            _summary(figure.ours),
            figure.reference,
            _summary(figure.theirs) if figure.theirs else "",
            f"{figure.ratio:.2f}×" if figure.theirs else "",
            figure.target,
            {True: "met", False: "MISSED", None: ""}[figure.met],
        )
    return drawn


def _summary(values):
    middle = median(values)
    text = f"{middle:,.0f}" if middle >= 100 else f"{middle:.3g}"
    if len(values) == 1 or not middle:
        return text
    return f"{text} ±{(max(values) - min(values)) / 2 / middle:.0%}"
