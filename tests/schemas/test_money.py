from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schemas.money import Money, WrittenMoney
from schemas.reading import Invalid, read


def written(text):
    amount, currency = text.split()
    return read({"amount": amount, "currency": currency}, WrittenMoney)


@pytest.mark.parametrize(
    ("text", "normalised"),
    [
        ("10 gbp", "10.00 GBP"),
        ("10.5000 GBP", "10.50 GBP"),
        ("-0 GBP", "0.00 GBP"),
        ("500.00 JPY", "500 JPY"),
        ("1.250 KWD", "1.250 KWD"),
    ],
)
def test_an_amount_takes_its_currencys_places(text, normalised):
    assert str(written(text)) == normalised


@pytest.mark.parametrize(
    "text", ["10.005 GBP", "1.000 GBP", "1,000 GBP", "0.5 JPY", "-1 GBP", "1000000000000 GBP"]
)
def test_an_ambiguous_or_impossible_amount_is_refused_by_name(text):
    with pytest.raises(Invalid, match=r"^amount: "):
        written(text)


@pytest.mark.parametrize("currency", ["£", "XAU", "POUNDS"])
def test_a_currency_is_an_iso_code_with_a_minor_unit(currency):
    with pytest.raises(Invalid, match=r"^currency: "):
        written(f"1 {currency}")


def test_rounding_is_half_up():
    assert str(Money.rounded(Decimal("0.125"), "GBP")) == "0.13 GBP"
    assert str(Money.rounded(Decimal("2.5"), "JPY")) == "3 JPY"


@given(
    st.integers(-(10**12), 10**12),
    st.sampled_from(["GBP", "JPY", "KWD"]),
    st.lists(st.decimals(0, 10**6, places=4), min_size=1, max_size=8),
)
@settings(derandomize=True, database=None, deadline=None)
def test_shares_add_up_and_each_is_within_a_unit_of_its_proportion(units, currency, weights):
    shares = [s.minor_units for s in Money.from_minor_units(units, currency).split(weights)]
    assert sum(shares) == units
    if whole := sum(weights):
        assert all(abs(s - units * w / whole) <= 1 for s, w in zip(shares, weights, strict=True))
