"""Kinds of text, each with its limit and its normal form."""

import re
import unicodedata
from typing import Annotated
from urllib.parse import urlsplit

import msgspec

from schemas.reading import rule

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_EMAIL = re.compile(r"[^@\s<>,;]+@[^@\s<>,;.]+(\.[^@\s<>,;.]+)+")
_NORMAL_PHONE = re.compile(r"\+[0-9]{4,17}")
_PHONE = re.compile(r"(\+?[0-9]{4,17})(?:(?:x|ext|extension|#)([0-9]{1,6}))?")


def limited(length: int, *, lines: bool = False) -> msgspec.Meta:
    def check(text: str) -> str:
        if len(text) > length:
            raise ValueError(f"must be at most {length} characters")
        text = re.sub(r"\r\n?", "\n", text) if lines else " ".join(text.split())
        if _CONTROLS.search(text):
            raise ValueError("must not contain control characters")
        return unicodedata.normalize("NFC", text)

    return rule(check, maxLength=length)


def _email(text: str) -> str:
    if len(text) > 254 or not _EMAIL.fullmatch(text) or _CONTROLS.search(text):
        raise ValueError("must be one e-mail address, such as name@example.com")
    mailbox, domain = text.split("@")
    return f"{mailbox}@{domain.lower()}"


def _phone(text: str) -> str:
    """Digits, after a + if the number is international. No country code is guessed."""
    if _NORMAL_PHONE.fullmatch(text):
        return text
    typed = unicodedata.normalize("NFKC", text[:60]).lower()
    typed = re.sub(r"[\s./\-\u2010-\u2015\u202a-\u202e]", "", typed)
    typed = re.sub(r"\d", lambda digit: str(int(digit[0])), typed)
    # In "+44 (0)20 ..." the zero is only dialled from inside the country.
    typed = re.sub(r"^(\+[0-9]{1,3})\(0\)", r"\1", re.sub(r"^00(?=[1-9])", "+", typed))
    match = _PHONE.fullmatch(re.sub(r"[()]", "", typed))
    if not match or len(text) > 60:
        raise ValueError("must be a phone number, such as +44 20 7946 0000")
    return f"{match[1]} x{match[2]}" if match[2] else match[1]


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
Email = Annotated[str, rule(_email, maxLength=254)]
Phone = Annotated[str, rule(_phone, maxLength=60)]
WebUrl = Annotated[str, rule(require_web_url, maxLength=2000)]
SecretText = Annotated[str, rule(_secret)]


def escaped(text: str) -> str:
    """For a terminal or a log: whatever does not print is spelt out, so that it cannot act."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
