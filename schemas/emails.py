"""E-mail addresses. Only their form is judged: no name server is asked."""

import re
from functools import lru_cache
from urllib.parse import unquote

from schemas.pasted import as_typed

MAX_LENGTH = 254

_EXPECTED = "must be one e-mail address, such as name@example.com"
_ORDINARY_MAILBOX = re.compile(r"[A-Za-z0-9_+-]+(?:\.[A-Za-z0-9_+-]+)*")
_NAMED = re.compile(r"([^<>\[\]]*|[^<>]*(?=<))(?:<([^<>]+)>|\[(mailto:[^\]]+)\])", re.IGNORECASE)
_LINK = re.compile(r"(?:mailto|smtp): ?([^?]*)(?:\?(?!.*(?:@|%40)).*)?", re.IGNORECASE)


def clean_email(text: str) -> str:
    """The bare address, with its domain in lower case. Raises ValueError."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"{_EXPECTED}, of at most {MAX_LENGTH} characters")
    mailbox, _, domain = text.partition("@")
    if _ORDINARY_MAILBOX.fullmatch(mailbox) and _is_ordinary_domain(domain):
        return f"{mailbox}@{domain.lower()}"
    address = _unwrapped(as_typed(text))
    if address.count("@") != 1:
        raise ValueError(_EXPECTED)
    # The standard allows these characters, but here they come from a wrong encoding or a
    # spreadsheet.
    if "\ufffd" in address or "?" in address:
        raise ValueError(f"{_EXPECTED}; a ? or \ufffd in it stands for a letter that was lost")
    if address.startswith("'"):
        raise ValueError(f"{_EXPECTED}; it starts with a quotation mark that is not closed")
    return _validated(address)


@lru_cache(maxsize=1024)
def _is_ordinary_domain(domain: str) -> bool:
    """Whether a domain is plain, valid ASCII. Cached: the library takes some 30 microseconds."""
    try:
        return domain.isascii() and _validated(f"a@{domain}") == f"a@{domain.lower()}"
    except ValueError:
        return False


def _unwrapped(text: str) -> str:
    """Without the name, brackets, quotes or link that a mail program puts around an address."""
    text = _unquoted(text.rstrip(",; "))
    if named := _NAMED.fullmatch(text):
        name, text = _unquoted(named[1].strip()), _unwrapped((named[2] or named[3]).strip())
        if "@" in name and name.lower() != text.lower():
            raise ValueError(f"{_EXPECTED}; it holds two")
    elif link := _LINK.fullmatch(text):
        text = as_typed(unquote(link[1]))
    return text


def _unquoted(text: str) -> str:
    while text[:1] + text[-1:] in ("''", '""', "()", "[]", "«»") and len(text) > 1:
        text = text[1:-1].strip()
    return text


def _validated(address: str) -> str:
    import email_validator

    try:
        valid = email_validator.validate_email(
            address, check_deliverability=False, test_environment=True
        )
    except email_validator.EmailNotValidError as error:
        raise ValueError(f"{_EXPECTED}. {str(error).rstrip('.')}") from error
    # The library would also respell an xn-- domain, and a mailbox such as Sales.
    mailbox, _, domain = address.rpartition("@")
    return f"{mailbox}@{domain.lower() if domain.isascii() else valid.domain}"
