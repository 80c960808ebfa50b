"""Whether an update took: GiftPro answers with the order as it now stands."""

import html
import re
from collections.abc import Mapping
from typing import Any

from providers.decoding import member
from schemas.places import country_code, fold

# The reply's name for a form field, where it is not the same with the brackets dropped.
_SHOWN_AS = {"email": "emailAddress", "deliveryAddress[name]": "deliveryName"}


def not_applied(form: Mapping[str, str], order: dict[str, Any]) -> list[str]:
    """The fields that the order shows with another value. One that it omits proves nothing."""
    return [
        name
        for name, sent in form.items()
        if (shown := member(order, _SHOWN_AS.get(name) or re.sub(r"[\[\]]", "", name))) is not None
        and _comparable(name, str(shown)) != _comparable(name, sent)
    ]


def _comparable(name: str, text: str) -> str:
    """GiftPro may tidy what it stores: case, spaces, the spelling of a country."""
    plain = html.unescape(text)
    if name.endswith("[country]"):
        plain = country_code(plain) or plain
    return "".join((plain.casefold() if name == "email" else fold(plain)).split())
