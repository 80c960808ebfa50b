import csv
import json

import pytest

from gateway.lib.csv_cells import safe_cell, unmarked
from gateway.store import StoreUnavailable
from gateway.tools.bulk.spreadsheet.tables import read_table
from tests.admin.helpers import finished, operate
from tests.support.world import CUSTOMER, faults, treat


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("+44 20", "'+44 20"),
        ("-2", "'-2"),
        ("@a", "'@a"),
        ("  =1", "'  =1"),
        ("\tx", "'\tx"),
        ("\uff1d1", "'\uff1d1"),
        ("a;=1", "a;'=1"),
        ("a-b@example.com", "a-b@example.com"),
        ("", ""),
    ],
)
def test_no_cell_starts_a_formula(text, cell):
    assert safe_cell(text) == cell
    assert unmarked(cell) == text


async def test_json_lines_contain_the_orders_as_the_api_shows_them(world, tmp_path):
    first, second = await finished(world), await finished(world)
    path = tmp_path / "orders.jsonl"

    async def exported(*options):
        assert (await operate(world, "export", path, *options)).exit_code == 0
        return [json.loads(line) for line in path.read_text().splitlines()]

    assert await exported() == [first, second]
    assert (await world.codes(first))[0]["value"] not in path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    assert await exported("--since", second["created_at"]) == [second]
    assert await exported("--until", second["created_at"]) == [first]
    assert await exported("--programme", "sales") == []


async def test_csv_has_a_row_for_each_fulfilment_and_adds_up(world, tmp_path):
    customer = CUSTOMER | {"name": '=SUM(1,"Zoë")'}
    order = await world.place(treat("gps"), treat("giftpro"), customer=customer)
    await operate(world, "export", tmp_path / "orders.csv")
    with (tmp_path / "orders.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["provider"] for row in rows] == ["gps", "giftpro"]
    assert {row["customer_name"] for row in rows} == {'\'=SUM(1,"Zoë")'}
    assert f"{sum(float(row['total']) for row in rows):.2f}" == order["total"]["amount"]
    assert rows[0]["created_at"] == order["created_at"]


async def test_a_workbook_has_the_rows_of_the_csv_with_their_types(world, tmp_path):
    customer = CUSTOMER | {"id": "0042", "name": "=1+1;@x"}
    order = await world.place(treat("gps"), treat("giftpro"), customer=customer)
    for name in ("orders.xlsx", "orders.ods"):
        assert (await operate(world, "export", tmp_path / name)).exit_code == 0
        table = read_table(tmp_path / name, heading="orderid")
        rows = [dict(zip(table.header, row.cells, strict=True)) for row in table.rows]
        assert name.endswith(table.format)
        assert {(row["customer_id"], row["customer_name"]) for row in rows} == {("0042", "=1+1;@x")}
        assert f"{sum(row['total'].value for row in rows):.2f}" == order["total"]["amount"]
        assert rows[0]["created_at"][:10] == order["created_at"][:10]


@pytest.mark.parametrize("name", ["orders.csv", "orders.xlsx"])
async def test_an_export_that_is_cut_short_leaves_the_old_file(world, tmp_path, monkeypatch, name):
    await finished(world)

    async def outage(*_):
        raise StoreUnavailable("down")

    monkeypatch.setattr(world.gateway.orders.repository, "load_many", outage)
    path = tmp_path / name
    path.write_text("last week")
    result = await operate(world, "export", path)
    assert (result.exit_code, "cut short" in result.output) == (1, True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["last week"]


async def test_bad_filters_are_refused_by_name(world):
    backwards = {"since": "2026-02-01", "until": "2026-01-01"}
    for field, query in (("until", backwards), ("programme", {"programme": "nobody"})):
        assert field in faults(await world.admin.get("/v1/admin/export", params=query))
