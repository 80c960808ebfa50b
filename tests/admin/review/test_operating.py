"""The review and connections commands."""

import getpass

import pytest

from tests.admin.helpers import operate, placed_untraceably
from tests.support.world import open_world, treat


@pytest.fixture
async def world(store_settings):
    async with open_world(store_settings, providers={"gps": {"review_after": 0.05}}) as opened:
        yield opened


async def in_review(world, fault):
    await world.control["gps"].fault(fault, "create_order")
    order = await world.until(await world.place(treat("gps"), status=202), needs_review=True)
    return order, order["fulfilments"][0]["id"]


async def test_a_resend_is_recorded_with_the_os_user_and_the_reason(world):
    assert "Nothing needs review." in (await operate(world, "review", "list")).output
    order, case = await in_review(world, "error_before")
    assert case in (await operate(world, "review", "list")).output
    assert "link, resend, fail" in (await operate(world, "review", "show", case)).output

    assert (await operate(world, "review", "resend", case)).exit_code == 2
    stale = await operate(world, "review", "resend", case, "--reason", "x", "--attempts", 2)
    assert (stale.exit_code, await world.bought()) == (1, {})
    assert (await operate(world, "review", "resend", case, "--reason", "Asked")).exit_code == 0

    order = await world.until(order, status="accepted")
    (entry,) = [each for each in order["history"] if each.get("code") == "resend"]
    assert (entry["by"], entry["message"]) == (f"{getpass.getuser()} (operators)", "Asked")
    assert await world.bought() == {"gps": 1}


async def test_a_case_is_linked_to_the_provider_order_named(world):
    order, made = await placed_untraceably(world)
    case = order["fulfilments"][0]["id"]
    result = await operate(world, "review", "link", case, made, "--reason", "Seen")
    assert result.exit_code == 0, result.output
    assert (await world.read(order))["fulfilments"][0]["provider_order_id"] == made


async def test_a_providers_words_cannot_drive_the_terminal(world):
    # Or a poll would put the usual word back.
    await world.control["gps"].fault("hang", "list_orders", probability=1)
    order = await world.place(treat("gps"))
    repository = world.gateway.orders.repository

    def edit(record, _):
        record.parts[0].provider_status = "odd\x1b]0;title\x07\x9b2J\nstatus ok"

    await repository.change(await repository.get("staff", order["id"]), edit)
    result = await operate(world, "review", "show", order["fulfilments"][0]["id"])
    assert r"odd\x1b]0;title\x07\x9b2J\nstatus ok" in result.output


@pytest.mark.parametrize("case", ["", "..", "a/b", "nothing"])
async def test_a_bad_case_id_is_a_plain_error(world, case):
    result = await operate(world, "review", "fail", case, "--reason", "x")
    assert result.exit_code in (1, 2)
    assert "Error:" in result.output


async def test_a_paused_connection_sends_nothing_until_it_is_resumed(world):
    await operate(world, "connections", "pause", "gps", "--reason", "Works", "--by", "ops")
    order = await world.place(treat("gps"), status=202)
    health = await operate(world, "connections", "health")
    assert "paused by ops (operators): Works" in health.output
    assert await world.bought() == {}
    assert "sending" in (await operate(world, "connections", "resume", "gps")).output
    await world.until(order, status="accepted")
