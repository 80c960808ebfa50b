"""Telling whether two names that people typed are the same one."""

import unicodedata


def identity(name: str) -> str:
    """A name less its case, spacing and invisible characters.

    Idempotency keys and index entries are made from it, so it must never change.
    """
    letters = unicodedata.normalize("NFKC", name).casefold()
    return " ".join("".join(c for c in letters if unicodedata.category(c) != "Cf").split())
