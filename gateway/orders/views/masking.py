"""Keeping codes out of a provider's own words, which people who may not read codes are shown."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import TypeVar

from msgspec.structs import replace

from gateway.orders.model.records import OrderRecord
from providers.errors import ProviderError
from providers.http import Write
from schemas.orders import HistoryEntry, Reason

T = TypeVar("T")
Worded = TypeVar("Worded", HistoryEntry, Reason)

# A short PIN would also match years and amounts, and is of no use without its code.
_SHORTEST = 6


def codes_in(order: OrderRecord) -> list[str]:
    return [asset.value for part in order.parts for item in part.items for asset in item.assets]


def masked(worded: Worded, codes: Sequence[str]) -> Worded:
    if not (worded.message and codes):
        return worded
    return replace(worded, message=_without(codes, worded.message))


@contextlib.contextmanager
def masking_errors(codes: Sequence[str]) -> Iterator[None]:
    """Masks codes in the text of a ProviderError, and raises that same error again."""
    try:
        yield
    except ProviderError as error:
        error.said = error.said and _without(codes, error.said)
        raise


def masking_reply(write: Write[T], codes: Sequence[str]) -> Write[T]:
    return dataclasses.replace(write, interpret=masking_errors(codes)(write.interpret))


def _without(codes: Sequence[str], text: str) -> str:
    folded = text.lower()
    # A link may contain a code, so the longest goes first.
    for code in sorted(codes, key=len, reverse=True):
        if len(code) >= _SHORTEST and code.lower() in folded:
            text = re.sub(re.escape(code), "***", text, flags=re.IGNORECASE)
    return text
