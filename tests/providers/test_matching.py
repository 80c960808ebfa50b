"""When a search may be called complete."""

from datetime import timedelta

import pytest

from providers.matching import findings
from providers.orders import Placement, ProviderOrder, Search
from schemas.requests import Customer, Recipient
from tests.providers.helpers import now

OURS = Placement(reference="ful1", customer=Customer(), recipient=Recipient(name="Us"), lines=[])


@pytest.mark.parametrize(
    ("listed", "complete"),
    [
        (ProviderOrder(id="1", reference="ful2"), True),
        (ProviderOrder(id="1", recipient=Recipient(name="Them")), True),
        (ProviderOrder(id="1", created_at=now() - timedelta(days=1)), True),
        (ProviderOrder(id="1", partial=True), False),
    ],
)
def test_an_order_that_could_be_anyones_leaves_a_search_incomplete(listed, complete):
    found = findings([Search(OURS, now())], [listed], slack=timedelta(minutes=5), complete=True)
    assert found["ful1"].complete is complete
