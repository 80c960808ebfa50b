"""Once a cancel has been taken, no purchase of what it names begins."""

import csv

import pytest

from gateway.admin.data.erasure import _clear_order
from gateway.ledger.send_state import CancelWish, Phase, SendState
from gateway.lib.errors import Conflict
from gateway.operations import withdrawal
from schemas.orders import Reason
from tests.admin.helpers import operate, pause
from tests.finance.books import assert_balanced
from tests.operations.support import only_case, operation_when, withdraw
from tests.support.ageing import rewrite, stored
from tests.support.holds import cancel, why
from tests.support.waiting import eventually
from tests.support.world import CUSTOMER, open_world, placed_as, treat

SOMEONE_ELSE = CUSTOMER | {"id": "e-18", "name": "Other Customer", "email": "other@example.com"}


@pytest.fixture
async def world(store_settings):
    hasty = {"review_after": 0.1, "breaker_failures": 1000}
    async with open_world(store_settings, providers={"gps": hasty}) as opened:
        yield opened


async def lost(world):
    await world.control["gps"].fault("drop_before", "create_order")
    order = await world.place(treat("gps"), status=202)
    return order, order["fulfilments"][0]["id"]


async def refused_cancel(world, order):
    operation = (await cancel(world, order, reason="Left the company")).json()
    assert (operation["status"], operation["reason"]["code"]) == ("refused", "order_unconfirmed")
    return operation


async def test_what_absent_after_proves_absent_is_cancelled(world):
    order, case = await lost(world)
    operation = await refused_cancel(world, order)
    await world.reconfigure(providers={"gps": {"absent_after": 0.2}})
    await world.place(treat("gps"), customer=SOMEONE_ELSE)

    order = await world.until(order, lambda order: order["status"] != "unconfirmed")
    assert (order["status"], why(order)) == ("cancelled", ["cancelled_by_caller"])
    assert await world.control["gps"].ledger(case) == []
    assert (await withdraw(world, operation)).status_code == 409
    await assert_balanced(world)


async def test_a_bulk_resend_is_refused_and_the_case_says_why(world):
    order, case = await lost(world)
    await refused_cancel(world, order)
    shown = await only_case(world)
    body = {"action": "resend", "reason": "Not there", "cases": [{"id": case, "attempts": 1}]}
    (result,) = (await world.admin.post("/v1/admin/review/decisions", json=body)).json()["data"]
    assert result["error"]["code"] == "cancel_asked"

    export = await world.admin.get("/v1/admin/review/export")
    (row,) = csv.DictReader(export.text.splitlines())
    assert shown["cancel_asked_by"] == row["cancel_asked_by"] == "staff-portal"
    assert (await world.decide(case, "fail")).json()["status"] == "cancelled"
    assert await world.bought() == {}


async def test_a_forced_resend_overrides_it_and_a_replay_does_not_bring_it_back(world):
    order, case = await lost(world)
    await world.post(f"orders/{order['id']}/cancel", {}, key="k")
    await pause(world, "gps")
    assert (await world.decide(case, "resend")).json()["code"] == "cancel_asked"
    result = await operate(world, "review", "resend", case, "--reason", "Wanted", "--force")
    assert result.exit_code == 0, result.output

    await world.post(f"orders/{order['id']}/cancel", {}, key="k")
    await world.gateway.connections.resume("gps")
    order = await world.until(order, placed_as)
    assert "cancel_overridden" in [entry.get("code") for entry in order["history"]]


async def test_it_takes_back_a_resend_that_still_waits(world):
    order, case = await lost(world)
    await pause(world, "gps")
    await world.decide(case, "resend")
    await refused_cancel(world, order)
    assert (await stored(world, order)).send_state.phase is Phase.UNCONFIRMED
    assert (await only_case(world))["reasons"] == ["not_found"]


async def test_it_stands_until_every_cancel_is_withdrawn(world):
    order, case = await lost(world)
    first, second = await refused_cancel(world, order), await refused_cancel(world, order)
    assert (await withdraw(world, first)).status_code == 200
    assert (await world.decide(case, "resend")).status_code == 409
    assert (await withdraw(world, second)).status_code == 200
    assert (await world.decide(case, "resend")).status_code == 200
    await world.until(order, placed_as)


async def test_a_withdrawal_says_so_when_only_the_unconfirmed_part_was_left(world):
    await world.control["gps"].fault("drop_before", "create_order")
    order = await world.place(treat("gps"), treat("giftpro"), status=202)
    reply = await withdraw(world, (await cancel(world, order)).json())
    assert (reply.status_code, reply.json()["status"]) == (200, "partially_succeeded")
    assert (await world.decide(order["fulfilments"][0]["id"], "resend")).status_code == 200


async def test_a_withdrawal_that_loses_to_the_refund_says_that_it_is_too_late(world):
    order = await world.place(treat("giftpro"))
    await pause(world, "giftpro")
    reply = await world.post(f"orders/{order['id']}/cancel", {}, Prefer="respond-async")
    # As a cancel leaves it that came while the order's own call was in flight.
    wish = CancelWish(operation=reply.json()["id"], by="portal")
    await rewrite(world, order, lambda it, _: it.parts[0].send_state.cancels.append(wish))
    operations, orders = world.gateway.operations.repository, world.gateway.orders.repository
    as_the_withdrawal_read_it = await operations.get("staff", reply.json()["id"])
    await world.gateway.connections.resume("giftpro")
    await operation_when(world, reply.json(), "succeeded")

    with pytest.raises(Conflict, match="has been sent"):
        await withdrawal.withdraw(operations, orders, as_the_withdrawal_read_it, by="portal")
    assert (await withdraw(world, reply.json())).status_code == 409


async def test_a_refused_cancel_stays_refused_if_the_order_was_bought(world):
    control = world.control["gps"]
    await control.fault("error_after", "create_order")
    await control.fault("error_before", "list_orders", probability=1)
    order = await world.place(treat("gps"), status=202)
    operation = await refused_cancel(world, order)
    await control.clear_faults()
    await world.until(order, status="accepted")
    await operation_when(world, operation, "refused")


@pytest.mark.parametrize("outcome", ["on_not_sent", "on_refused"])
async def test_a_call_in_flight_that_had_no_effect_does_not_fail_over(world, outcome):
    await pause(world, "gps", "rewardops", "giftpro")
    order = await world.place({"reward": "treat"}, status=202)

    def claim(record, now):
        state = record.parts[0].send_state
        state.claim("token", sequence=state.sequence, now=now, timeout=60)

    await rewrite(world, order, claim)
    provider = (await stored(world, order)).provider
    reply = await world.post(f"orders/{order['id']}/cancel", {}, Prefer="respond-async")
    assert reply.json()["status"] == "queued"
    for name in {"gps", "rewardops", "giftpro"} - {provider}:
        await world.gateway.connections.resume(name)

    def answer(record, now):
        part, delay = record.parts[0], [1] if outcome == "on_not_sent" else []
        getattr(world.gateway.orders.sender, outcome)(record, part, Reason("no"), *delay, now)

    await rewrite(world, order, answer)
    order = await world.read(order)
    assert (order["status"], order["fulfilments"][0]["provider"]) == ("cancelled", provider)
    await operation_when(world, reply.json(), "succeeded")
    assert await world.bought() == {}


async def test_a_queued_order_is_cancelled_before_any_answer(world, monkeypatch):
    async def died(versioned, _):
        return versioned

    await pause(world, "gps", "rewardops", "giftpro")
    order = await world.place({"reward": "treat"}, status=202)
    monkeypatch.setattr(world.gateway.operations.sender, "send", died)
    await cancel(world, order)
    await world.gateway.connections.resume("giftpro")
    assert ((await world.read(order))["status"], await world.bought()) == ("cancelled", {})


async def test_a_cancel_that_an_earlier_release_refused_is_put_on_its_order(world):
    order, case = await lost(world)
    await refused_cancel(world, order)
    await rewrite(world, order, lambda it, _: it.parts[0].send_state.cancels.clear())
    await world.gateway.record_missing_cancels()
    assert (await world.decide(case, "resend")).json()["code"] == "cancel_asked"


async def test_format_2_s_note_of_a_cancel_is_read_as_a_wish(world):
    order, case = await lost(world)
    await rewrite(world, order, lambda it, _: setattr(it.parts[0], "cancel_asked_by", "portal"))

    async def is_shown():  # while a look-up is under way, the version in memory is not decoded anew
        return (await only_case(world))["cancel_asked_by"] == "portal"

    await eventually(is_shown)
    assert (await world.decide(case, "resend")).json()["code"] == "cancel_asked"


async def test_erasure_removes_the_reason(world):
    order, case = await lost(world)
    await refused_cancel(world, order)
    await world.decide(case, "fail")
    await rewrite(world, order, lambda it, _: _clear_order(it))
    assert "Left the company" not in repr(await stored(world, order))


def test_the_claim_itself_refuses():
    state = SendState(cancels=[CancelWish(operation="op_1", by="portal")])
    state.claim("token", sequence=0, now=0, timeout=1)
    assert (state.phase, state.attempts) == (Phase.QUEUED, 0)
