"""A voucher's options, whose shape GiftPro does not document."""

from contextlib import suppress
from decimal import Decimal
from typing import Any

from providers.decoding import UNREADABLE, decode, member, optional_text, word
from providers.errors import UnreadableValue
from schemas.catalogue import Option

# The option that carries a chosen amount.
VALUE_OPTION = "Value"
# Among that option's values, this word stands for any amount.
CUSTOM = "custom"


def amount_in(value: str) -> Decimal | None:
    with suppress(*UNREADABLE):
        return decode(value, Decimal)
    return None


def is_custom(value: str) -> bool:
    return word(value) == CUSTOM


def entries_of(options: Any) -> list[tuple[str | None, Any]]:
    """Each option as it was written, with the key that it was filed under, if any."""
    if isinstance(options, dict):
        return [(None, options)] if member(options, "optionKey") else list(options.items())
    listed = options if isinstance(options, list) else [options] if options else []
    texts = list(map(optional_text, listed))
    if texts and all(text and (amount_in(text) or is_custom(text)) for text in texts):
        return [(VALUE_OPTION, listed)]
    return [(None, entry) for entry in listed if entry]


def option(filed_under: str | None, entry: Any) -> Option:
    """Raises UnreadableValue where reading it would take a guess."""
    name = None
    if isinstance(entry, dict):
        key = optional_text(member(entry, "optionKey")) or filed_under
        values = member(entry, "values") or member(entry, "optionValues")
        name = optional_text(member(entry, "name"))
        if values is None and not (name or member(entry, "optionKey")):
            values = entry
    elif filed_under is None:
        key, values = optional_text(entry), None
    else:
        key, values = filed_under, entry
    if not key:
        raise UnreadableValue("an option has no optionKey")
    return Option(key, name or key, _values(values or []))


def _values(values: Any) -> list[str]:
    if isinstance(values, dict):
        return [_value(entry, key) for key, entry in values.items()]
    if not isinstance(values, list):
        raise UnreadableValue("an option's values are not a list")
    return [_value(entry) for entry in values if entry not in (None, "")]


def _value(entry: Any, key: str | None = None) -> str:
    is_object = isinstance(entry, dict)
    text = optional_text(member(entry, "optionValue") if is_object else entry)
    if key and is_custom(key) and not (is_object and text):
        return key
    if text is None:
        raise UnreadableValue("an option's value has no optionValue")
    # In {"1": "20"}, either could be the value and the other its id or its label.
    if key and not is_object and (amount_in(key) or key) != (amount_in(text) or text):
        raise UnreadableValue("an option's values could be its keys or their texts")
    return text
