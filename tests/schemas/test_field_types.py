"""The types and constraints that settings may use."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import IntEnum
from typing import Annotated, Literal, NamedTuple, TypedDict
from uuid import UUID

import msgspec
import pytest
from msgspec import Meta

from schemas.reading import Invalid, between, read, rule
from schemas.text import Secret, SecretText

ID = "6f1c2a34-0b7e-4d55-9c10-3a5e8f7b2d90"
LOCAL = datetime.fromisoformat("2026-03-01T09:30")


class Level(IntEnum):
    LOW = 1


class Group(msgspec.Struct):
    name: str
    groups: list["Group"] = []


class Basic(msgspec.Struct, tag="basic"):
    user: str


class Bearer(msgspec.Struct, tag="bearer"):
    token: str


@dataclass
class Box:
    width: int


class Point(NamedTuple):
    x: int


class Labelled(TypedDict):
    label: str


def setting(kind, written):
    return read({"key": written}, msgspec.defstruct("Settings", [("key", kind)])).key


def fault(kind, written):
    with pytest.raises(Invalid) as raised:
        setting(kind, written)
    return str(raised.value)


@pytest.mark.parametrize(
    ("kind", "written", "expected"),
    [
        (date, date(2026, 3, 1), date(2026, 3, 1)),
        (date, " 2026-03-01", date(2026, 3, 1)),
        (time, time(9, 30), time(9, 30)),
        (time, "09:30", time(9, 30)),
        (Annotated[datetime, Meta(tz=False)], LOCAL, LOCAL),
        (timedelta, Decimal("1.5"), timedelta(seconds=1.5)),
        (timedelta, "PT2H", timedelta(hours=2)),
        (UUID, ID, UUID(ID)),
        (bytes, "aGk=", b"hi"),
        (Level, "1", Level.LOW),
        (Literal[True], True, True),
        (Literal["a", "A"], "A", "A"),
        (Literal["a", "A"], "a", "a"),
        (Secret, " abc ", Secret("abc")),
        (Annotated[SecretText, Meta(min_length=3)], "abc", Secret("abc")),
        (tuple[int, ...], ["1", 2], (1, 2)),
        (tuple[str, int], ["a", "2"], ("a", 2)),
        (set[str], ["a"], {"a"}),
        (frozenset[int], [1], frozenset({1})),
        (int | str, "007", "007"),
        (str | int | None, 7, 7),
        (int | Literal["auto"], "7", 7),
        (str | list[str], ["a"], ["a"]),
        (Basic | Bearer, {"type": "bearer", "token": "t"}, Bearer("t")),
        (Group, {"name": "a", "groups": [{"name": "b"}]}, Group("a", [Group("b")])),
        (Box, {"width": "2"}, Box(2)),
        (Point, {"x": 3}, Point(3)),
        (Labelled, {"label": "a"}, {"label": "a"}),
    ],
)
def test_a_setting_is_read_as_its_type(kind, written, expected):
    value = setting(kind, written)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("kind", "meta", "good", "bad", "message"),
    [
        (int, Meta(ge=1), 1, -5, "must be at least 1"),
        (int, Meta(gt=0), 1, 0, "must be more than 0"),
        (int, Meta(le=9), 9, "10", "must be at most 9"),
        (float, Meta(lt=1), "0.5", 1, "must be less than 1"),
        (int, Meta(multiple_of=5), 10, 7, "must be a multiple of 5"),
        (float, Meta(multiple_of=0.1), "0.3", "0.35", "must be a multiple of 0.1"),
        (str, Meta(min_length=2), "ab", " a ", "must have at least 2 characters"),
        (str, Meta(max_length=1), "a", "ab", "must have at most 1 character"),
        (str, Meta(pattern="^sk_"), "sk_1", "pk_1", "must match the pattern ^sk_"),
        (SecretText, Meta(min_length=4), "abcd", "abc", "must have at least 4 characters"),
        (bytes, Meta(min_length=3), "aGlw", "aGk=", "must have at least 3 bytes"),
        (list[int], Meta(min_length=1), [1], [], "must have at least 1 entry"),
        (set[int], Meta(min_length=2), [1, 2], [1, 1], "must have at least 2 entries"),
        (tuple[int, ...], Meta(max_length=1), [1], [1, 2], "must have at most 1 entry"),
        (dict[str, int], Meta(min_length=1), {"a": 1}, {}, "must have at least 1 entry"),
        (time, Meta(tz=True), "09:30Z", "09:30", "must have an offset from UTC"),
        (time, Meta(tz=False), "09:30", "09:30Z", "must have no offset from UTC"),
        (datetime, Meta(tz=False), LOCAL, "2026-03-01T09:30Z", "must have no offset from UTC"),
    ],
)
def test_every_constraint_is_enforced(kind, meta, good, bad, message):
    constrained = Annotated[kind, meta]
    assert setting(constrained, good)
    assert fault(constrained, bad) == fault(constrained | None, bad) == f"key: {message}"
    assert fault(list[constrained], [good, bad]) == f"key[1]: {message}"


def test_a_rule_adds_to_those_that_its_type_already_has():
    doubled = Annotated[Annotated[int, between(1, 9)], rule(lambda number: number * 2)]
    assert setting(doubled, 9) == 18
    assert fault(doubled, 10) == "key: must be between 1 and 9"


@pytest.mark.parametrize(
    ("kind", "written", "message"),
    [
        (date, "01/03/2026", "key: must be a date, such as 2026-03-01"),
        (date, LOCAL, "key: must be a date, such as 2026-03-01"),
        (time, "noon", "key: must be a time of day, such as 09:30"),
        (timedelta, "2h", "key: must be a number of seconds, or a duration such as PT2H"),
        (UUID, "secret", "key: must be a UUID"),
        (tuple[int, int], [1], "key: must be a list of 2 entries, in square brackets"),
        (Annotated[int, Meta(ge=1)] | list[int], 0, "key: must be at least 1"),
        (int | list[int], [1, "x"], "key[1]: must be a whole number, written with digits only"),
        (Basic | Bearer, {"type": "bearer"}, "key.token: is required"),
        (Basic | Bearer, {"token": "t"}, "key.type: must be one of basic, bearer"),
    ],
)
def test_a_mistake_is_named_with_its_fix(kind, written, message):
    assert fault(kind, written) == message
