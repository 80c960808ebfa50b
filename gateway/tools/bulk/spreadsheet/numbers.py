"""Numbers as spreadsheets format them, in any locale. Each function raises ValueError."""

import re
import unicodedata
from decimal import Decimal

_MARKS = {".": "point", ",": "comma"}
_SYMBOLS = {
    "£": {"GBP"},
    "€": {"EUR"},
    "¥": {"JPY", "CNY"},
    "₹": {"INR"},
    "$": {"USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN"},
}


def read_number(text: str, decimal_mark: str | None = None) -> Decimal:
    """Without `decimal_mark` ("point" or "comma"), text with two readings is refused."""
    text = unicodedata.normalize("NFKC", text).strip()
    marks = [mark for mark, name in _MARKS.items() if decimal_mark in (None, name)]
    readings = {number for mark in marks if (number := _reading(text, mark)) is not None}
    if len(readings) > 1:
        either = " or ".join(f"{number:f}" for number in sorted(readings))
        raise ValueError(
            f"{text} could be {either}; say which with --decimal-mark point or --decimal-mark comma"
        )
    if not readings:
        written = f" with a decimal {decimal_mark}" if decimal_mark else ""
        raise ValueError(f"must be a number{written}, not {text[:40]!r}")
    return readings.pop()


def read_amount(text: str, currency: str, decimal_mark: str | None = None) -> Decimal:
    """The amount may carry its currency's code or symbol, but not another's."""
    text, currency = unicodedata.normalize("NFKC", text).upper(), currency.upper()
    for symbol, currencies in _SYMBOLS.items():
        if symbol in text and currency and currency not in currencies:
            raise ValueError(f"has a {symbol} sign, but its currency is {currency[:10]}")
        text = text.removeprefix(symbol).removesuffix(symbol)
    return read_number(text.removeprefix(currency).removesuffix(currency), decimal_mark)


def _reading(text: str, mark: str) -> Decimal | None:
    group = rf"[{',' if mark == '.' else '.'} '’]"
    # Groups of two are India's lakhs and crores.
    whole = rf"[0-9]{{1,15}}|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}}){{0,3}}{group}[0-9]{{3}}"
    match = re.fullmatch(rf"\+?({whole})(?:[{mark}]([0-9]{{1,12}}))?", text)
    if match is None:
        return None
    return Decimal(f"{re.sub(group, '', match[1])}.{(match[2] or '').rstrip('0')}")
