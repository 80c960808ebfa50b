"""What an .xlsx cell shows for a number: the file holds only the number and its format code."""

import re
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import lru_cache
from typing import NamedTuple

# Quoted text, an escaped character, a [bracket], padding, or one character.
_TOKEN = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]|[_*].|general|.', re.IGNORECASE | re.DOTALL)
_DIGITS = ("0", "#", "?")
# A condition, an exponent, a fraction, or a comma that divides by a thousand.
_UNSUPPORTED = re.compile(r"\[[<>=]|[0#?.][Ee][+-]|[0#?]/|,(?![0#?])")
_EXACT = Context(prec=1000, rounding=ROUND_HALF_UP)


class _Token(NamedTuple):
    code: str
    # The text that the token shows, unless it stands for digits.
    text: str


def shown(number: Decimal, code: str) -> str | None:
    """A number as its format code shows it, with a decimal point and no grouping of digits.

    None for a code that is not understood.
    """
    sections = _sections(code)
    # The sections are for positive numbers, negative ones and zero. A minus always shows here.
    tokens = sections[0] if number or len(sections) < 3 else sections[2]
    codes = [token.code for token in tokens]
    if _UNSUPPORTED.search("".join(codes)):
        return None
    sign, number = "-" * (number < 0), abs(number) * 100 ** codes.count("%")
    point = codes.index(".") if "." in codes else len(codes)
    places = sum(each in _DIGITS for each in codes[point:])
    rounded = number.quantize(Decimal(10) ** -places, context=_EXACT)
    whole, _, fraction = f"{rounded:f}".partition(".")
    before = _filled(tokens[:point][::-1], whole.lstrip("0")[::-1])[::-1]
    after = _filled(tokens[point:], fraction.rstrip("0"))
    parts = (f"{number.normalize():f}" if part is None else part for part in before + after)
    return sign + "".join(parts).strip().removesuffix(".")


def shows_time(code: str) -> bool:
    """Whether a date's format has an hour."""
    return any(token.code in ("h", "H") for token in _sections(code)[0])


def _filled(tokens: list[_Token], digits: str) -> list[str | None]:
    """Works outwards from the decimal point. None stands for the whole number, as General."""
    parts: list[str | None] = []
    slots = sum(token.code in _DIGITS for token in tokens)
    for token in tokens:
        if token.code in _DIGITS:
            slots -= 1
            taken, digits = (digits[0:1], digits[1:]) if slots else (digits, "")
            parts += taken or "0" * (token.code == "0")
        else:
            parts.append(None if token.code.lower() in ("general", "@") else token.text)
    return parts


@lru_cache(maxsize=256)
def _sections(code: str) -> list[list[_Token]]:
    sections: list[list[_Token]] = [[]]
    for token in _TOKEN.findall(code):
        if token == ";":
            sections.append([])
        elif token[0] in '"\\':
            sections[-1].append(_Token('"', token[1:].removesuffix(token[0])))
        elif token.startswith("[$"):  # a currency and its locale, as in [$£-809]
            sections[-1].append(_Token('"', token[2:-1].partition("-")[0]))
        else:
            sections[-1].append(_Token(token, "" if token[0] in "[_*," else token))
    return sections
