"""`routes suggest`, `apply` and `remove`, against the sandbox."""

import asyncio
import csv
import tomllib
import unicodedata

import pytest
from click.testing import CliRunner
from openpyxl import load_workbook

from gateway.cli import main
from gateway.sandbox import Sandbox
from tests.support.processes import to_toml
from tests.support.sandbox import Control
from tests.support.world import gbp, route

SUGGEST = "suggest --programme staff --to giftpro"
APPLY = "apply sheet.csv --output new.toml"


@pytest.fixture
async def giftpro(tmp_path, monkeypatch):
    """A programme on GPS alone, whose café voucher has the name of GiftPro's product 8."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gateway.cli.routes.configure_logging", lambda _: None)
    async with Sandbox() as sandbox:
        gps, giftpro = (Control(sandbox.control_url, name) for name in ("gps", "giftpro"))
        await giftpro.edit_product("8", name="=Corner Café voucher")
        rewards = {
            "cafe": {"name": "Coffee", "routes": [route("gps")]},
            "lamp": {"name": "Lamp", "routes": [{"provider": "gps", "sku": "LAMP"}]},
        }
        await gps.edit_product("CAFE10", name="Corner Cafe Gift Card")
        tables = {
            "providers": {name: sandbox.connections[name] for name in ("gps", "giftpro")},
            "programmes": {"staff": {"providers": ["gps"], "rewards": rewards}},
        }
        (tmp_path / "rewards.toml").write_text(f"# Ours\n{to_toml(tables)}")
        yield giftpro


async def run(arguments, status=0):
    result = await asyncio.to_thread(
        CliRunner().invoke, main, ["routes", *arguments.split()], catch_exceptions=False
    )
    assert result.exit_code == status, result.output
    return result.output


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def save(*rows):
    with open("sheet.csv", "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def staff_in(path):
    with open(path, "rb") as file:
        return tomllib.load(file)["programmes"]["staff"]


async def test_only_what_a_person_marks_is_added(giftpro, tmp_path):
    assert "Nothing is near for: lamp." in await run(f"{SUGGEST} sheet.csv")
    best, *others = rows_of("sheet.csv")
    assert (best["reward"], best["rank"], best["sku"]) == ("cafe", "1", "8")
    assert best["new_name"].startswith("'=Corner")
    assert best["old_face_value"] == best["new_face_value"] == "10.00 GBP"
    assert (best["old_handover"], best["new_handover"]) == ("provider", "platform")
    assert all("near" in row["note"] for row in others)
    assert not any(row["use"] for row in (best, *others))
    assert "No row is marked" in await run(APPLY, 1)

    save(best | {"use": "Fallback"}, *others)
    await run(APPLY)
    staff, added = staff_in("new.toml"), {"provider": "giftpro", "sku": "8", "value": gbp("10.00")}
    assert staff["providers"] == ["gps", "giftpro"]
    assert staff["rewards"]["cafe"]["routes"] == [route("gps"), added]
    assert len(staff["rewards"]["lamp"]["routes"]) == 1
    assert (tmp_path / "new.toml").read_text().startswith("# Ours\n")

    assert "0 of 1" in await run("apply sheet.csv -c new.toml -o same.toml")
    save(best | {"use": "first", "new_name": unicodedata.normalize("NFD", best["new_name"])})
    await run("apply sheet.csv -c new.toml -o first.toml")
    assert staff_in("first.toml")["rewards"]["cafe"]["routes"] == [added, route("gps")]

    assert "programmes.staff.rewards.lamp" in await run("remove --from gps -c new.toml -o x", 1)
    left = {name: reward["routes"] for name, reward in staff_in("x")["rewards"].items()}
    assert left == {"cafe": [added], "lamp": [{"provider": "gps", "sku": "LAMP"}]}


async def test_a_workbook_keeps_text_as_text_and_is_read_back(giftpro):
    await run(f"{SUGGEST} sheet.xlsx")
    book = load_workbook("sheet.xlsx")
    cells = {heading.value: cell for heading, cell in zip(*list(book.active)[:2], strict=True)}
    assert (cells["new_name"].data_type, cells["sku"].value) == ("s", "8")
    cells["use"].value = "first"
    book.save("sheet.xlsx")
    await run("apply sheet.xlsx --output new.toml")
    assert staff_in("new.toml")["rewards"]["cafe"]["routes"][0]["sku"] == "8"
    assert "exists" in await run(f"{SUGGEST} sheet.xlsx", 1)


async def test_another_face_value_is_no_candidate(giftpro, tmp_path):
    path = tmp_path / "rewards.toml"
    assert "cafe" not in await run(f"{SUGGEST} ten.csv")
    path.write_text(path.read_text().replace("CAFE10", "CAFE25"))
    await run(f"{SUGGEST} other.csv")
    rows = [row for row in rows_of("other.csv") if row["reward"] == "cafe"]
    assert {(row["old_face_value"], row["new_face_value"]) for row in rows} == {("25.00 GBP",) * 2}


async def test_every_bad_row_is_named_and_nothing_is_written(giftpro, tmp_path):
    await run(f"{SUGGEST} sheet.csv")
    good = rows_of("sheet.csv")[0] | {"use": "fallback"}
    save(good, good | {"use": "x"}, good | {"sku": ""})
    said = await run(APPLY, 1)
    assert "row 3: `use` must be first" in said
    assert "row 4: `sku` is empty" in said

    first = good | {"use": "first"}
    changes = {"reward": "caff"}, {"new_name": "Wine"}, {"provider": "gone"}
    save(first, first | {"sku": "8E+11"}, *(good | change for change in changes))
    said = await run(APPLY, 1)
    for expected in (
        "row 3: row 2 is first for cafe",
        "row 3: cafe cannot use giftpro 8E+11",
        "row 4: staff has no reward caff",
        "but the row says Wine",
        "row 6: the file has no [providers.gone] table",
    ):
        assert expected in said
    assert not (tmp_path / "new.toml").exists()


async def test_the_new_file_can_be_read_by_whoever_reads_the_old_one(giftpro, tmp_path):
    for mode in (0o640, 0o600):
        (tmp_path / "rewards.toml").chmod(mode)
        await run(f"remove --from giftpro -o {mode}.toml")
        assert (tmp_path / f"{mode}.toml").stat().st_mode & 0o777 == mode


async def test_a_reward_with_a_route_for_each_country_loses_none_of_them(giftpro, tmp_path):
    path = tmp_path / "rewards.toml"
    tables = tomllib.loads(path.read_text())
    diner = {"provider": "gps", "sku": "DINER|10", "countries": ["US"]}
    routes = [route("gps", countries=["GB"]), diner]
    tables["programmes"]["staff"]["rewards"] = {"cafe": {"name": "Coffee", "routes": routes}}
    path.write_text(to_toml(tables))
    await run(f"{SUGGEST} sheet.csv")
    save(rows_of("sheet.csv")[0] | {"use": "first"})
    await run(APPLY)
    assert "0 of 1" in await run("apply sheet.csv -c new.toml -o same.toml")

    assert "rewards.cafe in US" in await run("remove --from gps -c new.toml -o x", 1)
    left = staff_in("x")["rewards"]["cafe"]["routes"]
    assert (left[0]["countries"], left[1:]) == (["GB"], [diner])
    await run(f"{SUGGEST} -c x again.csv")
    assert {row["old_countries"] for row in rows_of("again.csv")} == {"US"}
