"""The item filter language, in the reference's dialect. `&` binds tighter than `|`."""

import operator
import re
from collections.abc import Callable
from typing import Any

from gateway.sandbox.calls import Json, VendorError
from gateway.sandbox.rewardops import catalogue

Test = Callable[[Json], bool]

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_COMPARISON = re.compile(
    rf"(?P<name>[A-Z_]+)(?:\((?P<argument>{_QUOTED}|\w+)\))?"
    rf"(?:(?P<operator>==|!=|>=|<=|>|<)(?P<value>{_QUOTED}|\d{{1,18}}|true|false))?"
    r"(?:(?P<joint>[&|])(?!$)|$)"
)
_ORDERINGS = {">": operator.gt, "<": operator.lt, ">=": operator.ge, "<=": operator.le}


def parse_filter(text: str) -> Test:
    alternatives: list[list[Test]] = [[]]
    position = 0
    while position < len(text):
        found = _COMPARISON.match(text, position)
        if found is None:
            raise _invalid(f"cannot be read from character {position + 1}")
        argument, value = _unquote(found["argument"] or ""), _unquote(found["value"] or "true")
        alternatives[-1].append(_test(found["name"], argument, found["operator"] or "==", value))
        if found["joint"] == "|":
            alternatives.append([])
        position = found.end()
    return lambda item: any(all(test(item) for test in tests) for tests in alternatives)


def in_category(key: str, subtree: bool) -> Test:
    for number, path in catalogue.CATEGORIES.values():
        if key in (str(number), catalogue.category_code(number)):
            return lambda item: any(
                each["path"] == path or (subtree and each["path"].startswith(f"{path}/"))
                for each in item["categories"]
            )
    return lambda _: False


def in_custom_category(code: str) -> Test:
    _, brands = catalogue.CUSTOM_CATEGORIES.get(code, ("", ()))
    return lambda item: any(brand["name"] in brands for brand in item["brands"])


def _test(name: str, argument: str, comparison: str, value: str) -> Test:
    numeric = name in ("ID", "REGULAR_PRICE", "SALE_PRICE")
    if numeric and (argument or not value.isdecimal()):
        raise _invalid(f"{name} is compared with an integer")
    if not numeric and (not argument or comparison in _ORDERINGS):
        raise _invalid(f"{name} needs an argument, and == or !=")
    if comparison == "!=":
        equal = _test(name, argument, "==", value)
        return lambda item: not equal(item)
    if name in ("CATEGORY", "CCATEGORY"):
        if value not in ("true", "false"):
            raise _invalid(f"{name} is compared with true or false")
        if name == "CCATEGORY":
            return in_custom_category(argument)
        return in_category(argument, subtree=value == "true")
    values = _reader(name, argument)
    compare = _ORDERINGS.get(comparison, operator.eq)
    wanted = int(value) if numeric else value.casefold()
    return lambda item: any(compare(each, wanted) for each in values(item))


def _reader(name: str, argument: str) -> Callable[[Json], list[Any]]:
    match name, argument:
        case "ID", _:
            return lambda item: [int(each["id"]) for each in item["supplier_items"]]
        case "REGULAR_PRICE" | "SALE_PRICE", _:
            return lambda item: [
                catalogue.listed_price(each, name.lower())[1] * 100
                for each in item["supplier_items"]
            ]
        case "LABEL", "Brand":
            return lambda item: [brand["name"].casefold() for brand in item["brands"]]
        case "PROPERTY", _:
            return lambda item: [
                each["value"].casefold()
                for each in item["properties"] + item["variant_properties"]
                if each["key"] == argument
            ]
        case ("LABEL", "Artist") | ("CLABEL", "Filter" | "Pricing") | ("CPROPERTY", _):
            return lambda _: []  # valid, but nothing on sale has one
    raise _invalid(f"{name}({argument}) is not a filter")


def _unquote(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if text.startswith('"') else text


def _invalid(problem: str) -> VendorError:
    return VendorError(400, f"Validation failed for parameter filter: {problem}")
