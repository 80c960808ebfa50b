"""The secrets and personal details that a probe has come across."""

import re
from collections.abc import Iterable, Iterator

import msgspec

from providers.probing import Evidence
from schemas.text import Secret

# Anything shorter would hide ordinary words and counts.
_SHORTEST = 4


class Privacy:
    """Knows the secrets and personal details that a probe saw, to keep them out of its report."""

    def __init__(self, evidence: Evidence) -> None:
        orders = list(evidence.orders)
        people: list[object] = []
        if purchase := evidence.purchase:
            orders += filter(None, (purchase.order, purchase.after_cancel))
            people += (purchase.placement.customer, purchase.placement.recipient)
        people += (person for order in orders for person in (order.customer, order.recipient))
        # No result quotes a proxy's URL, whose parts, such as "http", would hide ordinary words.
        settings = msgspec.structs.replace(evidence.adapter.settings, proxy=None)
        credentials = [x for x in _texts(settings) if isinstance(x, Secret)]
        secrets = [part for each in credentials for part in (each, *each.split(":"))]
        secrets += (x.value for order in orders for line in order.lines for x in line.assets)
        private = [*secrets, *_texts(people)]
        self._secrets, self._private = _pattern(secrets), _pattern(private)
        self._words = {word for text in private for word in words_in(text)}

    def for_terminal(self, text: str) -> str:
        return self._secrets.sub("***", text)

    def for_report(self, text: str) -> str:
        return self._private.sub("***", text)

    def may_quote(self, status: str) -> bool:
        """Whether a provider's status is a few plain words, with no secret or personal detail."""
        plain = re.fullmatch(r"[A-Za-z]{1,16}(,? [A-Za-z]{1,16}|_[A-Za-z]{1,16}){0,3}", status)
        return bool(plain) and self._words.isdisjoint(words_in(status))

    def is_private(self, text: str) -> bool:
        return self._private.search(text) is not None


def words_in(text: str) -> list[str]:
    """A text's words in lower case. `orderID` and `order_id` are the same two words."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)]


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, msgspec.Struct):
        yield from _texts(msgspec.structs.astuple(value))
    elif isinstance(value, dict):
        yield from _texts(list(value.values()))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _texts(each)


def _pattern(texts: Iterable[str]) -> re.Pattern[str]:
    longest_first = sorted({x for x in texts if len(x) >= _SHORTEST}, key=len, reverse=True)
    choices = "|".join(map(re.escape, longest_first)) or "(?!)"
    return re.compile(rf"(?<!\w)(?:{choices})(?!\w)", re.IGNORECASE)
