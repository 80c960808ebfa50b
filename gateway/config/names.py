"""The names of a configuration's tables."""

import re
from typing import Annotated

from schemas.reading import rule


def checked_name(text: str) -> str:
    # Names go as they are into URLs, store keys and metric labels.
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", text):
        raise ValueError("must be a name of up to 64 letters, digits, dots, dashes or underscores")
    return text


Name = Annotated[str, rule(checked_name)]
