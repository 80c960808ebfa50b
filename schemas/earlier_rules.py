"""How release 0.1 read e-mail addresses and phone numbers.

The keys and the index entries that it stored were made from these results, and are never remade.
So nothing here may change, and nothing new is accepted by it.
"""

import re
import unicodedata

_EMAIL = re.compile(r"[^@\s<>,;]+@[^@\s<>,;.]+(\.[^@\s<>,;.]+)+")
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_PHONE = re.compile(r"(\+?[0-9]{4,17})(?:(?:x|ext|extension|#)([0-9]{1,6}))?")


def email(text: str) -> str:
    if len(text) > 254 or not _EMAIL.fullmatch(text) or _CONTROLS.search(text):
        raise ValueError("was not an e-mail address")
    mailbox, domain = text.split("@")
    return f"{mailbox}@{domain.lower()}"


def phone(text: str) -> str:
    typed = unicodedata.normalize("NFKC", text[:60]).lower()
    typed = re.sub(r"[\s./\-\u2010-\u2015\u202a-\u202e]", "", typed)
    typed = re.sub(r"\d", lambda digit: str(int(digit[0])), typed)
    typed = re.sub(r"^(\+[0-9]{1,3})\(0\)", r"\1", re.sub(r"^00(?=[1-9])", "+", typed))
    match = _PHONE.fullmatch(re.sub(r"[()]", "", typed))
    if not match or len(text) > 60:
        raise ValueError("was not a phone number")
    return f"{match[1]} x{match[2]}" if match[2] else match[1]
