from decimal import Decimal

import pytest

from gateway.finance import service
from gateway.web.console.charts import Bars
from gateway.web.console.controllers import finance
from schemas.money import Money
from tests.support.world import CUSTOMER, treat
from tests.web.console.support import MARKUP, signed_in


async def test_budget_use_is_shown_and_a_report_that_is_cut_short_says_so(world, monkeypatch):
    limits = {"limits": {"per_month": 40}, "budget_thresholds": ["50%"]}
    await world.reconfigure(programmes={"staff": limits})
    http = await signed_in(world.running)
    assert "Nothing was spent" in (await http.get("/console/finance")).text
    for name in "abc":
        await world.place(treat("giftpro"), customer=CUSTOMER | {"id": name})

    monkeypatch.setattr(finance, "ROWS_SHOWN", 2)
    page = (await http.get("/console/finance?group_by=customer")).text
    assert 'class="meter warn" role="img" aria-label="75% of the limit is spent"' in page
    assert "the 2 largest of 3 rows" in page

    monkeypatch.setattr(service, "MAX_PAGE_SIZE", 1)
    monkeypatch.setattr(finance, "PAGES_READ", 1)
    page = (await http.get("/console/finance?group_by=customer")).text
    assert "too many rows to rank" in page
    assert "<strong>30.00 GBP</strong> in this period" in page
    download = await http.get("/console/finance/export?group_by=customer")
    assert download.text.splitlines()[1:] == [f"{name},GBP,10.00,0,1,0.00" for name in "abc"]
    (entry,) = (await world.admin.get("/v1/admin/audit?action=export")).json()["data"]
    assert (entry["client"], entry["detail"]) == ("operators", "spend")


async def test_a_bad_query_is_named_beside_the_form(http):
    for query, fault in [
        ({"key": MARKUP}, "group_by: must be a metadata key"),
        ({"from": "2026-03-02", "to": "2026-03-01"}, "to: is before from"),
    ]:
        reply = await http.get("/console/finance", params=query)
        assert (reply.status_code, fault in reply.text, "First day" in reply.text) == (422, 1, 1)
        assert MARKUP not in reply.text
        assert (await http.get("/console/finance/export", params=query)).status_code == 422
    assert (await http.get("/console/finance?programme=nobody")).status_code == 404


@pytest.mark.parametrize(
    ("amounts", "spans"),
    [
        (["250.00", "0.00"], [(0, Decimal("83.33")), (0, 0)]),
        (["30.00", "-10.00"], [(25, 75), (0, 25)]),
        (["-5.00"], [(0, 100)]),
        (["0.00"], [(0, 0)]),
    ],
)
def test_bars_stand_on_zero_and_stay_within_the_scale(amounts, spans):
    chart = Bars([(None, Money(Decimal(each), "GBP")) for each in amounts])
    assert [chart.span_of(Decimal(each)) for each in amounts] == spans
