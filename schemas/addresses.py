"""The lines and the postcode of an address.

A postcode is not checked against its country's pattern, which may be out of date: the provider
judges it.
"""

import re
from functools import cache
from typing import NamedTuple

from schemas.pasted import as_typed
from schemas.postal_data import PostalData, postal_data

# How a spreadsheet keeps a number as text, and how a program writes one that it took for a float.
_WRAPPED = re.compile(r"""="(.*)"|'([0-9 -]+)|([0-9]+)\.0""")
_NUMERIC = re.compile(r"[0-9][0-9 -]*")


class _Postcodes(NamedTuple):
    required: bool
    pattern: re.Pattern[str]
    # The numbers of digits that a postcode may have, where postcodes have no letters.
    lengths: frozenset[int]


def clean_line(text: str) -> str:
    """With a comma for each line break, so that `Flat 2` does not run into `14 Test Street`."""
    if "??" in text or "\ufffd" in text:
        raise ValueError("has ?? or \ufffd where a wrong encoding lost its letters; type it again")
    if text.isprintable():
        return text
    *lines, last = [line for line in text.splitlines() if line.strip(", \t")] or [text]
    return ", ".join([*(line.strip().strip(", ") for line in lines), last.strip().lstrip(", ")])


def clean_postcode(text: str) -> str:
    text = as_typed(text).lstrip("〒 ")
    if wrapped := _WRAPPED.fullmatch(text):
        text = "".join(wrapped.groups("")).strip()
    if not text:
        raise ValueError("has nothing in it; leave it out")
    return text


def check_postcode(country: str, postcode: str) -> None:
    """Raises ValueError for a postcode a digit or two short, as after being stored as a number."""
    if not _NUMERIC.fullmatch(postcode):
        return
    postcodes = _postcodes(country)
    digits = postcode.replace(" ", "").replace("-", "")
    if len(digits) in postcodes.lengths or postcodes.pattern.fullmatch(postcode):
        return
    for length in (len(digits) + 1, len(digits) + 2):
        fits = length in postcodes.lengths or postcodes.pattern.fullmatch(digits.zfill(length))
        if fits and digits.strip("0"):
            raise ValueError(
                f"has {len(digits)} digits where {country} uses {length}, so it may have lost a "
                "leading zero; give it in full, as text"
            )


def needs_postcode(country: str) -> bool:
    """False for a country with no postcodes (Hong Kong), or where post needs none (Ireland)."""
    return _postcodes(country).required


@cache
def _postcodes(country: str) -> _Postcodes:
    data = next(iter(postal_data(country)), PostalData())
    examples = filter(_NUMERIC.fullmatch, data.postcode_examples.split(","))
    lengths = frozenset(sum(map(str.isdigit, example)) for example in examples)
    return _Postcodes("Z" in data.require, re.compile(data.postcode_pattern), lengths)
