"""Sizes in a text, each in one spelling: `46"`, `46in` and `46-inch` are the same."""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

# Each spelling's base unit, and how many of that it is.
_UNITS = {
    spelling: (unit, factor)
    for unit, factor, spellings in (
        ("inch", 1, "in inch inches \" '' ” ″"),
        ("foot", 1, "ft foot feet"),
        ("mm", 1, "mm millimetre millimetres millimeter millimeters"),
        ("mm", 10, "cm centimetre centimetres centimeter centimeters"),
        ("mm", 1000, "m metre metres meter meters"),
        ("ml", 1, "ml millilitre millilitres milliliter milliliters"),
        ("ml", 10, "cl"),
        ("ml", 1000, "l ltr litre litres liter liters"),
        ("gram", 1, "g gram grams"),
        ("gram", 1000, "kg kilo kilos kilogram kilograms"),
        ("ounce", 1, "oz ounce ounces"),
        ("gb", 1, "gb gig gigs gigabyte gigabytes"),
        ("gb", 1000, "tb terabyte terabytes"),
        ("megapixel", 1, "mp megapixel megapixels"),
        ("watt", 1, "w watt watts"),
    )
    for spelling in spellings.split()
}
# One stroke means feet, but catalogues write it for inches too.
_STROKES = ("'", "’", "′")
_UNIT = "|".join(map(re.escape, sorted([*_UNITS, *_STROKES], key=len, reverse=True)))
_MEASURE = re.compile(
    rf"(?<![\w.,])([0-9]{{1,6}}(?:[.,][0-9]{{1,2}})?)[ -]?(?!in[ -]?[0-9])({_UNIT})(?!\w)"
)


class Measure(NamedTuple):
    start: int
    end: int
    # As in 46inch. There are two where the unit is in doubt.
    spellings: list[str]

    @property
    def is_often_bare(self) -> bool:
        """Whether names often leave the unit out, as in "19 LCD Monitor"."""
        return self.spellings[0].endswith(("inch", "foot"))


def measures_in(text: str) -> Iterator[Measure]:
    """`text` must be in lower case."""
    for match in _MEASURE.finditer(text):
        number = Decimal(match[1].replace(",", "."))
        units = [_UNITS[match[2]]] if match[2] in _UNITS else [("inch", 1), ("foot", 1)]
        spellings = [f"{(number * factor).normalize():f}{unit}" for unit, factor in units]
        yield Measure(*match.span(), spellings)
