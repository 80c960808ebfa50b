"""Refusals that an operator adds to an adapter's own, on the vendor's word."""

from typing import Annotated

import msgspec

from providers.decoding import word
from providers.errors import ProviderError
from schemas.reading import rule
from schemas.text import Label

_DUPLICATE = ("been taken", "duplicate", "already exists", "already in use", "be unique")
_TIMEOUT = ("timeout", "time out", "timed out")
# 499 is what some proxies record when they stop waiting.
_TIMEOUT_STATUSES = (408, 499)


def speaks_of_duplicate(text: str) -> bool:
    """Whether a provider complains of a duplicate. That is no refusal: it may have been done."""
    said = word(text)
    is_reference_known = "reference" in said and "already" in said
    return is_reference_known or any(phrase in said for phrase in _DUPLICATE)


def _leaves_doubt(text: str) -> bool:
    return speaks_of_duplicate(text) or any(phrase in word(text) for phrase in _TIMEOUT)


def _refusing_status(status: int) -> int:
    if status == 429:
        raise ValueError("cannot be 429, which already counts as not sent; remove this entry")
    if status in _TIMEOUT_STATUSES:
        raise ValueError(f"cannot be {status}: after a timeout the call may have been carried out")
    if not 400 <= status < 500:
        raise ValueError(f"must be a 4xx: under a {status} the call may have been carried out")
    return status


def _refusing_reason(reason: str) -> str:
    if not word(reason):
        raise ValueError("must be the vendor's own code or message")
    if _leaves_doubt(reason):
        raise ValueError("speaks of a duplicate or a timeout: the call may have been carried out")
    return reason


class ConfirmedRefusal(msgspec.Struct, frozen=True, kw_only=True):
    """A reply to a write that means "nothing was done"."""

    status: Annotated[int, rule(_refusing_status)]
    # The whole of the vendor's error code, or of its message.
    reason: Annotated[Label, rule(_refusing_reason)]

    def matches(self, status: int, error: ProviderError) -> bool:
        """`error` is what the adapter made of the reply, so only the vendor's own words count."""
        texts = [text for text in (error.vendor_code, error.said) if text]
        return (
            status == self.status
            and error.code == "unexpected_reply"
            and word(self.reason) in map(word, texts)
            and not any(map(_leaves_doubt, texts))
        )
