"""Voucher codes as people type them: in groups, with spaces or dashes."""

import re

from schemas.pasted import as_typed

_USUAL_GROUPS = (3, 4, 5)


def other_spellings(typed: str) -> list[str]:
    """How a code may have been issued, if not as typed. The index has only a hash of each."""
    groups = [group for group in re.split("[ -]", as_typed(typed).upper()) if group]
    whole = "".join(groups)
    groupings = [
        groups,
        *([whole[at : at + size] for at in range(0, len(whole), size)] for size in _USUAL_GROUPS),
    ]
    spellings = {mark.join(grouping) for grouping in groupings for mark in ("", "-", " ")}
    return sorted(spellings - {typed.upper(), ""})
