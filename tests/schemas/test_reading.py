from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Literal

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schemas.reading import MAX_FAULTS, Invalid, between, read, sized
from schemas.requests import OrderRequest


class Line(msgspec.Struct):
    quantity: Annotated[int, between(1, 9)] = 1
    note: str | None = None


class Basket(msgspec.Struct):
    name: str
    lines: Annotated[list[Line], sized(1, 3)] = []


def faults(data, into):
    with pytest.raises(Invalid) as raised:
        read(data, into)
    return {fault.field: fault.message for fault in raised.value.faults}


@pytest.mark.parametrize(
    ("written", "kind", "value"),
    [
        (" 12 ", int, 12),
        (Decimal("2.0"), int, 2),
        ("12.50", Decimal, Decimal("12.50")),
        (0.1, Decimal, Decimal("0.1")),
        (Decimal("0.00000001"), Decimal, Decimal("0.00000001")),
        (Decimal("1E+3"), Decimal, Decimal(1000)),
        (0.00001, float, 0.00001),
        ("Yes", bool, True),
        (0, bool, False),
        (8, str, "8"),
        ("\ufeff name\n", str, "name"),
        (" JSON ", Literal["json", "text"], "json"),
        ("2026-03-01T10:30:00+01:00", datetime, datetime(2026, 3, 1, 9, 30, tzinfo=UTC)),
        ("2026-03-01T10:30:00 01:00", datetime, datetime(2026, 3, 1, 9, 30, tzinfo=UTC)),
        ("2026-03-01", datetime, datetime(2026, 3, 1, tzinfo=UTC)),
    ],
)
def test_a_value_is_read_as_it_was_meant(written, kind, value):
    assert read(written, kind) == value


@pytest.mark.parametrize(
    ("written", "kind"),
    [
        ("1,000", int),
        ("1.000", int),
        (1.5, int),
        (True, int),
        ("12,50", Decimal),
        ("NaN", Decimal),
        (Decimal("Infinity"), Decimal),
        (Decimal("1E+999999999"), Decimal),
        ("1e3", Decimal),
        (Decimal("1.5"), str),
        ("maybe", bool),
        ("2026-03-01T10:30:00", datetime),
        ("01/02/2026", datetime),
        ("one", list[str]),
    ],
)
def test_a_value_that_would_take_a_guess_is_refused(written, kind):
    assert faults({"field": written}, dict[str, kind]).keys() == {"field"}


def test_every_mistake_is_named_at_once_with_its_fix():
    assert faults({"nmae": "x", "lines": [{}, {"quantity": 10}, 3]}, Basket) == {
        "nmae": "is not known; did you mean name?",
        "lines[1].quantity": "must be between 1 and 9",
        "lines[2]": "must be an object",
        "name": "is required",
    }


def test_an_empty_value_is_an_absent_one():
    assert read({"quantity": None, "note": "  "}, Line) == Line()
    assert faults({"name": ""}, Basket) == {"name": "is required"}


@pytest.mark.parametrize(
    "blank",
    [
        {"options": {}},
        {"options": {"gift": False, "delivery_instructions": ""}},
        {"recipient": {"name": " "}},
        {"payment_status": "PAID"},
    ],
)
def test_defaults_spelt_out_encode_like_defaults_left_out(blank):
    plain = {"items": [{"reward": "tea"}]}
    spelt_out = {"items": [{"reward": "tea", "quantity": "1", "options": {}}]} | blank
    encoded = {msgspec.json.encode(read(each, OrderRequest)) for each in (plain, spelt_out)}
    assert encoded == {b'{"items":[{"reward":"tea"}]}'}


def test_the_list_of_faults_is_bounded():
    assert len(faults(["x"] * 10_000, list[int])) == MAX_FAULTS


FIELDS = ["items", "recipient", "address", "country", "phone", "value", "amount", "currency"]
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.decimals() | st.floats() | st.text(max_size=9),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(FIELDS), inner),
    max_leaves=8,
)


@given(ANYTHING)
@settings(derandomize=True, database=None, deadline=None)
@pytest.mark.slow
def test_whatever_is_written_the_only_error_is_invalid(data):
    with pytest.raises(Invalid):
        read({"max_total": data, "recipient": data, "items": data, "unknown": 1}, OrderRequest)
