"""The types that a reply struct may use."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum, IntEnum
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypedDict, TypeVar
from uuid import UUID

import msgspec
import pytest
from msgspec import Meta

from providers.decoding import Wire, decode, parse
from providers.listings import batch_of
from schemas.codes import Asset
from schemas.places import CountryCode
from schemas.text import Secret, SecretText

T = TypeVar("T")

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
ID = "6f1c2a34-0b7e-4d55-9c10-3a5e8f7b2d90"


class State(Enum):
    NEW = "new"
    IN_TRANSIT = "in_transit"


class Tolerant(Enum):
    OTHER = "other"

    @classmethod
    def _missing_(cls, value):
        return cls.OTHER


class Level(IntEnum):
    LOW = 1


class Node(Wire):
    name: str
    children: list["Node"] = []


class Card(Wire, tag="card"):
    code: str = ""


class Link(Wire, tag="link"):
    url: str = ""


class Renamed(Wire, rename="kebab"):
    order_id: str
    sender: str = msgspec.field(name="from")


class Spellings(Wire):
    postcode: str
    post_code: str


class Nullable(Wire):
    code: str | None


class Envelope(Wire, Generic[T]):
    data: T


class Row(Wire, array_like=True, tag="row"):
    sku: str
    count: int = 1


@dataclass
class Box:
    width: int


class Point(NamedTuple):
    x: int


class Labelled(TypedDict):
    label: str


def field_of(kind, json):
    reply = msgspec.defstruct("Reply", [("field", kind)], bases=(Wire,))
    return decode(parse(f'{{"field": {json}}}'.encode()), reply).field


READ = [
    (datetime, '"2026-03-01T13:00:00+01:00"', NOON),
    (datetime, '"2026-03-01 12:00:00"', NOON),
    (datetime, "1772366400", NOON),
    (datetime, '"1772366400000"', NOON),
    (datetime | None, '"2026-03-01t12:00z"', NOON),
    (Annotated[datetime, Meta(tz=True)], '"2026-03-01 12:00 UTC"', NOON),
    (Annotated[datetime, Meta(tz=False)], '"2026-03-01 12:00"', NOON.replace(tzinfo=None)),
    (date, '"2026-03-01"', date(2026, 3, 1)),
    (date, '"2026-03-01 00:00:00"', date(2026, 3, 1)),
    (time, '"09:30"', time(9, 30)),
    (timedelta, '"PT2H"', timedelta(hours=2)),
    (timedelta, "90", timedelta(seconds=90)),
    (float, "0.25", 0.25),
    (float, '"3"', 3.0),
    (int, "1772366400000", 1772366400000),
    (UUID, f'"{ID.upper()}"', UUID(ID)),
    (bytes, '"aGk="', b"hi"),
    (State, '"In Transit"', State.IN_TRANSIT),
    (Tolerant, '"unheard of"', Tolerant.OTHER),
    (Level, '"1"', Level.LOW),
    (Literal["ok", "OK"], '"OK"', "OK"),
    (Literal["ok", "failed"], '"OK"', "ok"),
    (Literal[1, 2], '"2"', 2),
    (Literal[True], "true", True),
    (Annotated[int, Meta(ge=1, description="Units")], '"2"', 2),
    (Annotated[str, "a note"], "7", "7"),
    (CountryCode, '"United Kingdom"', "GB"),
    (SecretText, '"abc"', Secret("abc")),
    (Secret, '"abc"', Secret("abc")),
    (object, "[1]", [1]),
    (tuple[int, ...], '["1", 2]', (1, 2)),
    (tuple[str | None, Decimal], '[null, "2.50"]', (None, Decimal("2.50"))),
    (set[State], '["new", "NEW"]', {State.NEW}),
    (frozenset[int], "[1]", frozenset({1})),
    (dict[int, date], '{"1": "2026-03-01"}', {1: date(2026, 3, 1)}),
    (int | str, '"007"', "007"),
    (str | int, "7", 7),
    (int | float, "1.5", 1.5),
    (str | bool, "true", True),
    (int | list[int], '"7"', 7),
    (str | list[str] | None, '["a"]', ["a"]),
    (Card | Link, '{"Type": "LINK", "url": "u"}', Link("u")),
    (Node, '{"name": "a", "children": [{"name": "b"}]}', Node("a", [Node("b")])),
    (Renamed, '{"order-id": 1, "from": "x"}', Renamed("1", "x")),
    (Spellings, '{"postcode": "a", "post_code": "b"}', Spellings("a", "b")),
    (Nullable, '{"code": null}', Nullable(None)),
    (Envelope[date], '{"data": "2026-03-01"}', Envelope(date(2026, 3, 1))),
    (Row, '["row", "A", "2"]', Row("A", 2)),
    (Box, '{"Width": "2"}', Box(2)),
    (Point, "[3]", Point(3)),
    (Labelled, '{"label": 5}', {"label": "5"}),
]


@pytest.mark.parametrize(("kind", "json", "expected"), READ)
def test_a_field_is_read_as_its_type(kind, json, expected):
    value = field_of(kind, json)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("kind", "json"),
    [
        (datetime, '"01/03/2026"'),
        (datetime, "20260301"),
        (Annotated[datetime, Meta(tz=True)], '"2026-03-01 12:00"'),
        (Annotated[datetime, Meta(tz=False)], '"2026-03-01T12:00Z"'),
        (date, '"2026-03-01T23:30:00-05:00"'),
        (time, '"noon"'),
        (timedelta, '"soon"'),
        (float, '"NaN"'),
        (int, "1e30"),
        (UUID, '"PLANTED"'),
        (bytes, '"PLANTED"'),
        (State, '"PLANTED"'),
        (Level, "2"),
        (Literal["ok", "OK"], '"Ok"'),
        (Literal[1], "true"),
        (Annotated[int, Meta(ge=1)], "-5"),
        (Annotated[str, Meta(pattern="^[0-9]+$")], '"PLANTED"'),
        (Annotated[list[int], Meta(max_length=1)], "[1, 2]"),
        (CountryCode, '"PLANTED"'),
        (tuple[int, int], "[1]"),
        (dict[str, int], '{"PLANTED": "PLANTED"}'),
        (int | list[int], '"PLANTED"'),
        (Card | Link, '{"type": "PLANTED"}'),
        (Card | Link, '{"url": "u"}'),
    ],
)
def test_a_value_that_does_not_fit_names_its_field_and_is_not_quoted(kind, json):
    with pytest.raises(ValueError, match=r"^Reply\.field\S*: \w") as raised:
        field_of(kind, json)
    assert "PLANTED" not in str(raised.value).upper()


def test_a_code_that_was_read_as_a_secret_can_be_stored():
    asset = Asset(type="code", value=field_of(SecretText, '"abc"'))
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(asset), type=Asset).value == "abc"


def test_the_path_leads_through_lists_and_nested_structs():
    with pytest.raises(ValueError, match=r"^Node\.children\[1\]\.name: expected a value"):
        decode({"name": "a", "children": [{"name": "b"}, {"title": "c"}]}, Node)


def test_a_type_that_cannot_be_read_is_the_adapters_fault_and_not_a_products():
    with pytest.raises(TypeError, match=r"Reply\.field: complex"):
        batch_of(["1"], lambda json: field_of(complex, json))


def test_a_batch_says_why_each_product_was_skipped_and_quotes_none():
    def convert(entry: Any):
        return decode(entry, Node) if isinstance(entry, dict) else int(entry)

    batch = batch_of([{"name": ["PLANTED"]}, "PLANTED"], convert)
    assert batch.skipped == 2
    assert batch.skip_reasons[0] == "Node.name: expected str, got list"
    assert batch.skip_reasons[1].startswith("ValueError at test_field_types.py:")
    assert "PLANTED" not in str(batch.skip_reasons)
