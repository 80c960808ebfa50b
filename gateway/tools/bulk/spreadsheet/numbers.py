"""Numbers as spreadsheets format them, in any locale. Each function raises ValueError."""

import re
import unicodedata
from decimal import Decimal

from gateway.tools.bulk.spreadsheet.sheets import TypedCell
from schemas.money import PLACES

_MARKS = {".": "point", ",": "comma"}
_SIGNS = {
    "£": {"GBP"},
    "€": {"EUR"},
    "¥": {"JPY", "CNY"},
    "₹": {"INR"},
    "$": {"USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN"},
    "US$": {"USD"},
    "CA$": {"CAD"},
    "A$": {"AUD"},
    "NZ$": {"NZD"},
    "HK$": {"HKD"},
    "ZŁ": {"PLN"},
} | {code: {code} for code in PLACES}
_AMOUNT = re.compile(r"([^\d\s+.,(-]*)\s*(.*?\d)\s*([^\d\s]*)")
# Beyond this many places there is only what binary arithmetic leaves, as in 25.000000001.
_PLACES = 6


def read_number(cell: str, decimal_mark: str | None = None) -> Decimal:
    """Without `decimal_mark` ("point" or "comma"), text with two readings is refused."""
    return _number(cell, unicodedata.normalize("NFKC", cell).strip(), decimal_mark)


def read_amount(cell: str, currency: str, decimal_mark: str | None = None) -> tuple[Decimal, str]:
    """The amount, and its currency: the one given, or else the one that the cell names, if any."""
    text, currency = unicodedata.normalize("NFKC", cell).upper().strip(), currency.upper()
    if len(named := _SIGNS.get(currency, set())) == 1:
        [currency] = named
    parts = _AMOUNT.fullmatch(text[:100])
    signs = [sign for sign in (parts[1], parts[3]) if sign] if parts else []
    if not parts or not all(sign in _SIGNS for sign in signs):
        return read_number(cell, decimal_mark), currency
    for sign in sorted(signs, key=lambda sign: len(_SIGNS[sign])):
        if currency and currency not in _SIGNS[sign]:
            raise ValueError(f"has a {sign} sign, but its currency is {currency[:10]}")
        if not currency:
            if len(_SIGNS[sign]) > 1:
                raise ValueError(f"has a {sign} sign, which several currencies use; add its code")
            [currency] = _SIGNS[sign]
    return _number(cell, parts[2], decimal_mark), currency


def _number(cell: str, text: str, decimal_mark: str | None) -> Decimal:
    """`text` is the part of the cell that shows the number."""
    if isinstance(cell, TypedCell) and isinstance(cell.value, Decimal):
        return _as_shown(cell.value, text)
    readings = _readings(text, decimal_mark)
    if len(readings) > 1:
        either = " or ".join(f"{number:f}" for number in sorted(readings))
        raise ValueError(
            f"{text} could be {either}; say which with --decimal-mark point or --decimal-mark comma"
        )
    if not readings:
        written = f" with a decimal {decimal_mark}" if decimal_mark else ""
        raise ValueError(f"must be a number{written}, not {text[:40]!r}")
    return readings.pop()


def _as_shown(stored: Decimal, text: str) -> Decimal:
    if stored < 0:
        raise ValueError("must not be negative")
    if (number := _without_noise(stored)) not in _readings(text, None):
        raise ValueError(f"shows {text[:40]} but holds {number:f}; round it, or change its format")
    return number


def _readings(text: str, decimal_mark: str | None) -> set[Decimal]:
    marks = [mark for mark, name in _MARKS.items() if decimal_mark in (None, name)]
    return {number for mark in marks if (number := _reading(text, mark)) is not None}


def _reading(text: str, mark: str) -> Decimal | None:
    group = rf"[{',' if mark == '.' else '.'} '’]"
    # Groups of two are India's lakhs and crores.
    whole = rf"[0-9]{{1,15}}|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}}){{0,3}}{group}[0-9]{{3}}"
    match = re.fullmatch(rf"\+?({whole})(?:[{mark}]([0-9]{{1,20}}))?", text)
    if match is None:
        return None
    return _without_noise(Decimal(f"{re.sub(group, '', match[1])}.{match[2] or ''}"))


def _without_noise(number: Decimal) -> Decimal:
    return Decimal(f"{number:.{_PLACES}f}".rstrip("0"))
