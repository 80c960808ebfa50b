import csv
import io
import subprocess
import sys
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from openpyxl import load_workbook

from gateway.cli import report as command
from gateway.lib import workbooks
from tests.admin.helpers import operate
from tests.support.world import ADMIN_KEY, CUSTOMER, KEY, gbp, open_world, treat

FORMULA = "=1+1"


@pytest.fixture(scope="module")
async def spent(store_server):
    """40.00 net, of which two erased customers have 10.00 each."""
    async with open_world(store_server.settings(), programmes={"staff": {"points": 10}}) as world:
        for number, team in enumerate([FORMULA, "007", "007", "007"]):
            customer = CUSTOMER | {"id": f"e-{number}"}
            await world.place(treat("giftpro"), customer=customer, metadata={"team": team})
        order = await world.place(treat("giftpro"), metadata={"value": "Spring"})
        await world.post(f"orders/{order['id']}/cancel", {})
        await world.until(order, net_total=gbp("0.00"))
        for customer in ("e-2", "e-3"):
            await world.gateway.maintenance.eraser.erase("staff", customer, by="test")
        yield world


@pytest.fixture
def report(spent, monkeypatch):
    monkeypatch.setattr(command, "MAX_PAGE_SIZE", 1)

    async def run(*arguments, status=0, key=KEY):
        result = await operate(spent, "report", *arguments, key=key)
        assert result.exit_code == status, result.output
        return result.output

    return run


async def test_every_page_is_shown_as_one_table(report):
    month = f"{datetime.now(UTC):%Y-%m}"
    assert (await report("--group-by", "customer", "--month", month)).splitlines() == [
        "customer  currency  total  points  orders  top_ups",
        "e-0       GBP       10.00     100       1     0.00",
        "e-1       GBP       10.00     100       1     0.00",
        "e-17      GBP        0.00       0       1     0.00",
        "-         GBP       20.00     200       2     0.00",
        "Total: 40.00 GBP",
    ]
    assert "no entries" in await report("--month", "2024-02")
    assert "Spring,GBP,0.00" in await report("--group-by", "value", "--format", "csv")


async def test_the_journal_as_csv_sums_to_what_was_spent(report, tmp_path):
    await report(tmp_path / "journal.CSV", "--journal")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "journal.CSV").read_text("utf-8-sig"))))
    assert [row["amount"] for row in rows] == ["10.00"] * 5 + ["-10.00"]
    assert (rows[0]["metadata.team"], rows[-1]["metadata.value"]) == (f"'{FORMULA}", "Spring")


async def test_a_workbook_has_numbers_and_dates_and_no_formula(report, tmp_path):
    await report(tmp_path / "spend.xlsx", "--group-by", "team")
    _, zeros, formula, lacking = load_workbook(tmp_path / "spend.xlsx")["Spend"].rows
    assert [cell.value for cell in zeros] == ["007", "GBP", 30, 300, 3, 0]
    assert (formula[0].value, formula[0].data_type, lacking[0].value) == (FORMULA, "s", None)
    assert zeros[2].number_format == "#,##0.00"

    await report(tmp_path / "journal.xlsx", "--journal")
    header, *_, last = load_workbook(tmp_path / "journal.xlsx")["Journal"].values
    entry = dict(zip(header, last, strict=True))
    assert (entry["amount"], entry["opening"]) == (-10, False)
    assert entry["date"].date() == entry["at"].date()


async def test_a_mistake_is_named_and_writes_nothing(report, tmp_path):
    file = tmp_path / "spend.csv"
    for arguments, status, words in [
        ([tmp_path / "spend.xls"], 2, ".csv or .xlsx"),
        (["--format", "xlsx"], 2, "needs a FILE"),
        ([file, "--from", "01/03/2026"], 2, "--from"),
        ([file, "--month", "2026-03", "--to", "2026-03-02"], 2, "either --month"),
        ([file, "--journal", "--group-by", "team"], 2, "leave out --group-by"),
        ([file, "--group-by", "total"], 1, "must be a metadata key"),
        ([file, "--programme", "sales"], 1, "programme"),
        ([tmp_path / "no" / "spend.xlsx"], 1, "Cannot write"),
    ]:
        assert words in await report(*arguments, status=status)
    assert "no programmes" in await report(file, key=ADMIN_KEY, status=1)
    assert list(tmp_path.iterdir()) == []


async def test_a_long_report_waits_for_the_keys_rate_limit(spent, report):
    key = "test-key-for-accounts"
    client = {"key": key, "programmes": ["staff"], "scopes": ["reports:read"], "rate_limit": 3}
    await spent.reconfigure(clients={"accounts": client})
    assert "Total: 40.00 GBP" in await report("--group-by", "customer", key=key)


def test_a_long_table_goes_on_in_another_sheet_and_any_text_can_be_written(monkeypatch):
    monkeypatch.setattr(workbooks, "ROWS_PER_SHEET", 2)
    file, values = io.BytesIO(), ["#N/A", "a\x00_x0041_", Decimal(500), date(2026, 3, 1)]
    workbooks.write_workbook(file, "Rows", ["=name"], ([value] for value in values))
    first, second = ([cell for (cell,) in sheet.rows] for sheet in load_workbook(file))
    assert [(cell.value, cell.data_type) for cell in first] == [
        ("=name", "s"),
        ("#N/A", "s"),
        ("a_x0000__x005F_x0041_", "s"),
    ]
    assert [cell.number_format for cell in second] == ["@", "#,##0", "yyyy-mm-dd"]


def test_only_writing_a_workbook_loads_openpyxl():
    program = "import sys, gateway.cli.report; sys.exit('openpyxl' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
