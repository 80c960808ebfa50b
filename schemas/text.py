"""Kinds of text, each with its limit and its normal form."""

import re
import unicodedata
from contextlib import suppress
from typing import Annotated
from urllib.parse import urlsplit

import msgspec

from schemas import earlier_rules, emails, phones
from schemas.reading import rule

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def limited(length: int, *, lines: bool = False) -> msgspec.Meta:
    def check(text: str) -> str:
        if len(text) > length:
            raise ValueError(f"must be at most {length} characters")
        if not lines and text.isascii() and text.isprintable() and "  " not in text:
            return text.strip()
        text = re.sub(r"\r\n?", "\n", text) if lines else " ".join(text.split())
        if _CONTROLS.search(text):
            raise ValueError("must not contain control characters")
        return unicodedata.normalize("NFC", text)

    return rule(check, maxLength=length)


def email_spellings(text: str) -> set[str]:
    """The lower-case spellings under which any release may have stored this address."""
    spellings = set()
    for clean in (emails.clean_email, earlier_rules.email):
        with suppress(ValueError):
            spellings.add(clean(text).lower())
    return spellings


def _sought_email(text: str) -> str:
    return text if email_spellings(text) else emails.clean_email(text)


def is_web_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        addressed = bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    plain = text.isprintable() and " " not in text and len(text) <= 2000
    return parts.scheme in ("http", "https") and addressed and plain


def require_web_url(text: str) -> str:
    if not is_web_url(text):
        raise ValueError("must be a full URL that starts with https:// or http://")
    return text


def _secret(text: str) -> "Secret":
    if not text.isprintable():
        raise ValueError("must be a single line without control characters")
    return Secret(text)


class Secret(str):
    """Text that `repr`, and so a traceback or a logged struct, does not show."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "'***'"


Label = Annotated[str, limited(200)]
Paragraph = Annotated[str, limited(2000, lines=True)]
Email = Annotated[
    str, rule(emails.clean_email, earlier=earlier_rules.email, maxLength=emails.MAX_LENGTH)
]
Phone = Annotated[
    str, rule(phones.clean_phone, earlier=earlier_rules.phone, maxLength=phones.MAX_LENGTH)
]
# Kept as it was written, for `email_spellings`.
SoughtEmail = Annotated[str, rule(_sought_email, maxLength=emails.MAX_LENGTH)]
WebUrl = Annotated[str, rule(require_web_url, maxLength=2000)]
SecretText = Annotated[str, rule(_secret)]


def escaped(text: str) -> str:
    """For a terminal or a log: whatever does not print is spelt out, so that it cannot act."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
