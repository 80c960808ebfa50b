from decimal import Decimal

from hypothesis import example, given, settings
from hypothesis import strategies as st

from gateway.catalogue.search import _in_units
from schemas.catalogue import ProductQuery
from schemas.money import Money


@settings(derandomize=True, deadline=None)
@given(
    bound=st.decimals(0, 10**6, places=4),
    shown=st.sampled_from(["GBP", "JPY", "KWD"]),
    unit=st.decimals("0.000001", 500, places=6),
)
@example(bound=Decimal("0.01"), shown="GBP", unit=Decimal("0.005"))
@example(bound=Decimal("10.00"), shown="GBP", unit=Decimal("0.01"))
def test_a_price_bound_applies_to_the_rounded_price_that_is_shown(bound, shown, unit):
    def price(units):
        return Money.rounded(units * unit, shown).amount

    least, beyond = _in_units(ProductQuery(min_price=bound, max_price=bound), shown, unit)
    assert least <= 0 or price(least - 1) < bound
    assert price(max(least, 0)) >= bound
    assert price(beyond - 1) <= bound < price(beyond)
