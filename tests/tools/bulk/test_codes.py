import asyncio
import stat

import pytest

from gateway.tools.bulk.spreadsheet.tables import read_table
from tests.support.ageing import rewrite
from tests.support.handovers import hand_over, state
from tests.support.processes import run_command
from tests.support.world import KEY, STAFF, basket, placed_as, treat
from tests.tools.bulk.test_submit import Submitter, awards


@pytest.fixture
def bulk(world, tmp_path):
    return Submitter(world, tmp_path)


async def write_codes(world, file, *, batch="march", key=KEY, status=0):
    options = ("--batch", batch, "--url", world.running.url, "--key", key)
    result = await asyncio.to_thread(run_command, "orders", "codes", str(file), *options)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def rows_in(file):
    table = read_table(file, heading="reference")
    return [dict(zip(table.header, row.cells, strict=True)) for row in table.rows]


async def in_batch(world, name):
    return (await world.api.get(f"{STAFF}/orders", params={"batch": name})).json()["data"]


async def test_a_lists_codes_are_written_for_whoever_will_hand_them_out(world, bulk, tmp_path):
    await hand_over(world, None, "giftpro")
    await world.place(treat("giftpro"))
    bulk.save(awards(2))
    assert "nobody will send the codes of 2 of these orders" in await bulk.run("--yes")
    orders = [
        await world.until(each, status="fulfilled") for each in await in_batch(world, "march")
    ]

    output = await write_codes(world, file := tmp_path / "codes.xlsx", batch=" MARCH")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert [state(await world.read(each)) for each in orders] == [("platform", "collected")] * 2
    audit = await world.admin.get("/v1/admin/audit", params={"action": "code_read"})
    assert {entry["order_id"] for entry in audit.json()["data"]} == {o["id"] for o in orders}
    expected = {o["recipient"]["email"]: (await world.codes(o))[0]["value"] for o in orders}
    assert {row["recipient_email"]: row["code"] for row in rows_in(file)} == expected
    assert not any(code in output for code in expected.values())


async def test_the_file_says_which_codes_have_yet_to_arrive(world, bulk, tmp_path):
    await hand_over(world, None, "rewardops")
    bulk.save(awards(2))
    await bulk.run("--yes")
    done, _ = await in_batch(world, "march")
    await world.control["rewardops"].finish(placed_as(done))
    await world.until(done, status="delivered")
    await write_codes(world, file := tmp_path / "codes.csv", status=3)
    notes = {(row["order_id"] == done["id"], row["note"]) for row in rows_in(file)}
    assert notes == {(True, ""), (False, "no code yet: accepted")}


async def test_no_file_is_replaced_or_left_behind_by_a_mistake(world, bulk, tmp_path):
    await hand_over(world, None, "giftpro")
    bulk.save(awards(1))
    await bulk.run("--yes")
    reader = {"key": "a-key-without-codes", "programmes": ["staff"], "scopes": ["orders:read"]}
    await world.reconfigure(clients={"reader": reader})
    before, file = set(tmp_path.iterdir()), tmp_path / "codes.csv"
    assert "exists" in await write_codes(world, bulk.file, status=1)
    assert "Check --batch" in await write_codes(world, file, batch="april", status=1)
    assert "codes:read" in await write_codes(world, file, key=reader["key"], status=1)
    assert "Cannot write" in await write_codes(world, tmp_path / "no" / "codes.csv", status=1)
    assert set(tmp_path.iterdir()) == before
    assert state((await in_batch(world, "march"))[0]) == ("platform", "waiting")


async def test_a_batch_from_before_batches_were_recorded_resumes_and_is_recorded(world, bulk):
    bulk.save(awards(1))
    assert "After a failover, nobody would send the code" in await bulk.run("--yes")
    (order,) = await in_batch(world, "march")
    await rewrite(world, order, lambda record, _: setattr(record, "batch", None))
    assert await in_batch(world, "march") == []
    bulk.save(awards(2))
    await hand_over(world, "provider")
    assert "Warning" not in await bulk.run("--yes")
    assert (len(await in_batch(world, "march")), await world.bought()) == (2, {"gps": 2})


async def test_a_batch_is_no_part_of_the_request(world):
    body = basket(treat("gps"))
    first = await world.post("orders", body, key="k", Batch="%E8%B3%9E%20List")
    again = await world.post("orders", body, key="k", Batch="another")
    assert (first.status_code, again.status_code, again.json()["batch"]) == (201, 200, "賞 List")
    assert len(await in_batch(world, "賞  list")) == 1
    assert (await world.post("orders", body, Batch="x" * 201)).status_code == 422
