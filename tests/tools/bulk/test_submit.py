import asyncio
import contextlib
import csv
import os
import pty
import signal
from collections import Counter

import pytest

from tests.support.processes import COMMAND
from tests.support.waiting import eventually
from tests.support.world import KEY, basket, faults, gbp, treat

HEADER = "reference,reward,quantity,customer_id,customer_name,customer_email,customer_phone,country"


def awards(count):
    return [
        f"賞-{n},treat,1,e-{n},Person {n},p{n}@example.com,+44 20 7946 0000,GB"
        for n in range(count)
    ]


class Submitter:
    def __init__(self, world, folder):
        self.world = world
        self.file = folder / "awards.csv"
        self.results_file = folder / "awards.results.csv"

    def save(self, rows, *, delimiter=",", encoding="utf-8"):
        self.file.write_text("\n".join([HEADER, *rows]).replace(",", delimiter), encoding)

    def start(self, *options, stdin=asyncio.subprocess.DEVNULL, stderr=asyncio.subprocess.STDOUT):
        return asyncio.create_subprocess_exec(
            *(*COMMAND, "orders", "submit", self.file, "--programme", "staff", "--batch", "march"),
            *("--url", self.world.running.url, "--key", KEY, *options),
            stdin=stdin,
            stdout=asyncio.subprocess.PIPE,
            stderr=stderr,
            env=os.environ | {"TERM": "xterm"},
        )

    async def run(self, *options, status=0, **streams):
        process = await self.start(*options, **streams)
        output = (await process.communicate())[0].decode()
        assert process.returncode == status, output
        assert "Traceback" not in output
        return output

    def results(self, delimiter=","):
        with self.results_file.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file, delimiter=delimiter))

    def outcomes(self, delimiter=","):
        return Counter(row["outcome"] for row in self.results(delimiter))


@pytest.fixture
def bulk(world, tmp_path):
    return Submitter(world, tmp_path)


async def test_nothing_is_bought_on_a_dry_run_or_without_consent(world, bulk):
    bulk.save(awards(3))
    each = float((await world.quote({"reward": "treat"})).json()["total"]["amount"])
    assert f"To place: 3 orders, {3 * each:.2f} GBP" in await bulk.run("--dry-run", "--yes")
    assert not bulk.results_file.exists()
    assert "--yes" in await bulk.run(status=1)
    assert await world.bought() == {}


@pytest.mark.parametrize(("answer", "status", "bought"), [(b"\n", 1, {}), (b"y\n", 0, {"gps": 2})])
async def test_a_terminal_is_asked_first_and_shown_progress(world, bulk, answer, status, bought):
    bulk.save(awards(2))
    user, terminal = pty.openpty()
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, user)
        stack.callback(os.close, terminal)
        os.write(user, answer)
        assert "Place 2 orders" in await bulk.run(status=status, stdin=terminal, stderr=terminal)
        assert b"Checking" in os.read(user, 65536)
    assert await world.bought() == bought


async def test_one_bad_row_stops_them_all_and_every_fault_is_named(world, bulk):
    good, misspelt, nameless, formula = awards(4)
    bad = [misspelt.replace("treat", "traet"), nameless.replace("Person 2", ""), f"={formula}"]
    bulk.save([good, *bad])
    output = await bulk.run("--yes", status=1)
    assert "row 3, column reward: is not a reward here; did you mean treat?" in output
    assert "row 4, column customer_name: is required" in output
    assert bulk.results()[3]["reference"] == "'=賞-3"
    assert await world.bought() == {}


async def test_a_batch_over_the_spend_limit_is_not_begun(world, bulk):
    await world.reconfigure(programmes={"staff": {"limits": {"per_day": 35, "per_month": 100}}})
    await world.place(treat("giftpro"))
    bulk.save(awards(3))
    assert "allow only 25.00 GBP" in await bulk.run("--yes", status=1)
    assert await world.bought() == {"giftpro": 1}


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
async def test_an_interrupted_batch_resumes_from_a_resaved_file(world, bulk, number):
    gps, rows = world.control["gps"], awards(30)
    await gps.fault("latency", "create_order", seconds=0.3, times=30)
    bulk.save(rows)
    process = await bulk.start("--yes", "--concurrency", "3")

    async def part_way():
        return await gps.calls("create_order") > 4

    await eventually(part_way)
    process.send_signal(number)
    await process.communicate()
    outcomes, bought = bulk.outcomes(), len(await gps.ledger())
    assert bought < outcomes.total() == 30
    if number == signal.SIGINT:
        assert process.returncode == 130
        assert outcomes == {"placed": bought, "not_sent": 30 - bought}
    else:
        assert set(outcomes) <= {"placed", "unknown"}

    await gps.clear_faults()
    resaved = [row.replace(",1,", ",1.00,").replace("+44 20", "0044 (20)") for row in rows]
    bulk.save(reversed(resaved), delimiter=";", encoding="utf-16")
    await asyncio.gather(
        *[
            world.until(order, lambda o: o["status"] != "queued")
            for order in (await world.api.get("/v1/programmes/staff/orders")).json()["data"]
        ]
    )
    await bulk.run("--yes")
    assert bulk.outcomes(";")["already_placed"] >= 5
    assert len({row["order_id"] for row in bulk.results(";")}) == 30
    assert await world.bought() == {"gps": 30}


async def test_a_changed_row_is_a_conflict_and_a_delisting_blocks_no_sent_row(world, bulk):
    first, second, third = awards(3)
    bulk.save([first, second])
    await bulk.run("--yes")
    order_id = bulk.results()[1]["order_id"]

    bulk.save([first, second.replace(",1,", ",2,"), third])
    for mode in ("--dry-run", "--yes"):
        output = await bulk.run(mode, status=1)
        assert f"row 3, conflict: this row has changed since it was sent as {order_id}" in output

    await world.reconfigure(programmes={"staff": {"rewards": None}})
    bulk.save([second, first])
    assert "To place: 0 orders\nAlready placed in this batch: 2 orders" in await bulk.run()
    assert await world.bought() == {"gps": 2}


async def test_an_error_after_the_order_was_made_is_retried_under_the_same_key(
    world, bulk, monkeypatch
):
    place, calls = world.gateway.orders.place, Counter()

    async def failing_once(*arguments, key, **options):
        result = await place(*arguments, key=key, **options)
        calls[key] += 1
        if calls[key] == 1:
            raise RuntimeError("the answer is lost")
        return result

    monkeypatch.setattr(world.gateway.orders, "place", failing_once)
    await world.reconfigure(clients={"staff-portal": {"rate_limit": 3}})
    bulk.save(awards(3))
    await bulk.run("--yes")
    assert list(calls.values()) == [2, 2, 2]
    assert await world.bought() == {"gps": 3}


async def test_a_gateway_that_stays_down_halts_the_batch(world, bulk, monkeypatch):
    monkeypatch.setattr(world.gateway.orders, "place", None)
    bulk.save(awards(5))
    output = await bulk.run("--yes", "--retry-for", "0", "--concurrency", "1", status=3)
    assert "keeps answering 500" in output
    assert bulk.outcomes() == {"unknown": 1, "not_sent": 4}


async def test_an_order_that_no_provider_has_taken_shows_in_the_exit_status(world, bulk):
    for control in world.control.values():
        await control.refuse_connections()
    bulk.save(awards(1))
    assert "Left: 1 queued" in await bulk.run("--yes", status=3)


async def test_results_never_replace_the_input_and_a_wrong_key_says_so(world, bulk):
    bulk.save(awards(1))
    before = bulk.file.read_bytes()
    assert "not a results file" in await bulk.run("--yes", "--results", bulk.file, status=1)
    assert "--key" in await bulk.run("--yes", "--key", "wrong", status=1)
    assert (bulk.file.read_bytes(), await world.bought()) == (before, {})


async def test_a_preview_applies_an_orders_checks_and_leaves_its_key_free(world):
    async def preview(body):
        return await world.post("order-previews", body, key="k")

    body = basket(treat("giftpro"))
    assert "customer.id" in faults(await preview(body | {"customer": {}}))
    new = (await preview(body)).json()
    assert (new["key"], new["total"], await world.bought()) == ("new", gbp("10.00"), {})
    order = await world.place(treat("giftpro"), key="k")
    for request, verdict in ((body, "same"), (basket({"reward": "gone"}), "conflict")):
        found = (await preview(request)).json()
        assert (found["key"], found["order_id"]) == (verdict, order["id"])
