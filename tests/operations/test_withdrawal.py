"""A queued operation expires, or is withdrawn, and is then never sent."""

import pytest

from tests.admin.helpers import pause
from tests.operations.support import issued, operation_when, queued_redeem, withdraw
from tests.support.ageing import rewrite
from tests.support.waiting import eventually
from tests.support.world import SALES, STAFF, gbp, treat


async def test_a_redeem_expires_unsent_and_a_top_up_waits(world):
    await world.reconfigure(providers={"giftpro": {"redeem_deadline": 0.3}})
    _, other = await issued(world)
    redeem, _ = await queued_redeem(world)
    top_up = (await world.post("codes/top-up", {"code": other, "amount": gbp("1")})).json()
    expired = await operation_when(world, redeem, "refused")
    assert expired["reason"]["code"] == "queue_deadline"

    await world.gateway.connections.resume("giftpro")
    await operation_when(world, top_up, "succeeded")
    assert await world.control["giftpro"].calls("redeem_code") == 0


async def test_a_redeem_stored_with_a_day_to_wait_expires_too(world):
    redeem, _ = await queued_redeem(world)
    repository = world.gateway.operations.repository

    def as_an_earlier_release_left_it(record, now):
        record.created_at, record.parts[0].send_state.expires_at = now - 60, now + 86400

    stored = await repository.get("staff", redeem["id"])
    await repository.change(stored, as_an_earlier_release_left_it)
    await world.gateway.connections.resume("giftpro")
    await operation_when(world, redeem, "refused")
    assert await world.control["giftpro"].calls("redeem_code") == 0


async def test_a_withdrawal_may_be_repeated_and_frees_the_code(world):
    redeem, code = await queued_redeem(world)
    first, second = await withdraw(world, redeem), await withdraw(world, redeem)
    assert (first.status_code, second.status_code, second.json()) == (200, 200, first.json())
    assert (first.json()["status"], first.json()["reason"]["code"]) == ("refused", "withdrawn")
    assert [entry["by"] for entry in first.json()["history"]] == ["staff-portal"]

    await world.gateway.connections.resume("giftpro")
    again = await world.post("codes/redeem", {"code": code, "amount": gbp("1")})
    assert again.json()["results"][0]["balance_event"]["balance"] == gbp("9.00")


@pytest.mark.parametrize("fault", [None, "drop_after", "hang"])
async def test_what_may_have_been_sent_is_not_withdrawn(world, fault):
    _, code = await issued(world)
    control = world.control["giftpro"]
    if fault:
        await control.fault(fault, "redeem_code")
    body = {"code": code, "amount": gbp("4")}
    redeem = (await world.post("codes/redeem", body, Prefer="respond-async")).json()
    await eventually(lambda: control.calls("redeem_code"))
    reply = await withdraw(world, redeem)
    assert (reply.status_code, reply.json()["code"]) == (409, "operation_sent")


async def test_a_withdrawal_beats_a_sender_that_has_yet_to_claim(world):
    redeem, _ = await queued_redeem(world)
    operations = world.gateway.operations
    as_the_sender_read_it = await operations.repository.get("staff", redeem["id"])
    assert (await withdraw(world, redeem)).status_code == 200
    await world.gateway.connections.resume("giftpro")
    await operations.sender.send(as_the_sender_read_it, redeem["results"][0]["id"])
    assert await world.control["giftpro"].calls("redeem_code") == 0


async def test_of_a_withdrawal_and_a_send_at_once_exactly_one_wins(world):
    _, code = await issued(world)
    sent = 0
    for turns in range(8):
        body = {"code": code, "amount": gbp("1")}
        redeem = (await world.post("codes/redeem", body, Prefer="respond-async")).json()
        for _ in range(turns):
            await world.gateway.store.call("PING")
        was_withdrawn = (await withdraw(world, redeem)).status_code == 200
        await operation_when(world, redeem, "refused" if was_withdrawn else "succeeded")
        sent += not was_withdrawn
    assert await world.control["giftpro"].calls("redeem_code") == sent


async def test_only_the_steps_that_still_wait_are_withdrawn(world):
    order = await world.place(treat("giftpro"), treat("rewardops"))
    await pause(world, "rewardops")
    cancel = (await world.post(f"orders/{order['id']}/cancel", {})).json()
    operation = (await withdraw(world, cancel)).json()
    assert operation["status"] == "partially_succeeded"
    assert {each["provider"]: each["status"] for each in operation["results"]} == {
        "giftpro": "succeeded",
        "rewardops": "refused",
    }


@pytest.fixture
async def unstarted_cancel(world, monkeypatch):
    """A cancel of a queued order whose process died before the order had it, and its sender."""
    await pause(world, "gps")
    order = await world.place(treat("gps"), status=202)
    operations = world.gateway.operations

    async def died(versioned, *_):
        return versioned

    with monkeypatch.context() as patch:
        patch.setattr(operations.cancels, "record", died)
        patch.setattr(operations.sender, "send", died)
        cancel = (await world.post(f"orders/{order['id']}/cancel", {}, key="k")).json()
    stored = await operations.repository.get("staff", cancel["id"])
    return order, cancel, lambda: operations.sender.send(stored, cancel["results"][0]["id"])


async def test_a_withdrawn_cancel_leaves_its_queued_order_alone(world, unstarted_cancel):
    order, cancel, send = unstarted_cancel
    assert (await withdraw(world, cancel)).json()["status"] == "refused"
    await send()
    await world.gateway.connections.resume("gps")
    await world.until(order, status="accepted")
    await operation_when(world, cancel, "refused")


@pytest.mark.parametrize("by", ["replay", "upgrade"])
async def test_a_cancel_that_its_order_lacks_is_recorded(world, unstarted_cancel, by):
    order, cancel, _ = unstarted_cancel
    if by == "replay":
        await world.post(f"orders/{order['id']}/cancel", {}, key="k")
    else:
        await world.gateway.record_missing_cancels()
    assert (await world.read(order))["status"] == "cancelled"
    await operation_when(world, cancel, "succeeded")


@pytest.mark.parametrize("has_wish", [True, False], ids=["now", "earlier_release"])
async def test_a_cancel_that_has_ended_its_order_is_not_withdrawn(
    world, unstarted_cancel, has_wish
):
    order, cancel, send = unstarted_cancel
    repository = world.gateway.operations.repository
    before = (await repository.get("staff", cancel["id"])).record

    def as_if_the_sender_died_between_its_commits(record, _):
        record.parts = before.parts

    await repository.change(await send(), as_if_the_sender_died_between_its_commits)
    if not has_wish:
        await rewrite(world, order, lambda it, _: it.parts[0].send_state.cancels.clear())
    assert (await withdraw(world, cancel)).status_code == 409
    assert (await world.read(order))["status"] == "cancelled"
    await operation_when(world, cancel, "succeeded")


async def test_it_takes_the_programme_and_the_scope_that_could_have_started_it(world):
    redeem, _ = await queued_redeem(world)
    elsewhere = await world.other.post(f"{SALES}/operations/{redeem['id']}/cancel")
    assert elsewhere.status_code == 404
    statuses = {"orders:read": 403, "orders:write": 403, "codes:redeem": 200, "codes:write": 200}
    for scope, status in statuses.items():
        await world.reconfigure(clients={"staff-portal": {"scopes": [scope]}})
        reply = await world.api.post(f"{STAFF}/operations/{redeem['id']}/cancel")
        assert reply.status_code == status, scope


async def test_a_key_that_only_redeems_cannot_withdraw_a_top_up(world):
    code = (await world.codes(await world.place(treat("giftpro"))))[0]["value"]
    await pause(world, "giftpro")
    top_up = (await world.post("codes/top-up", {"code": code, "amount": gbp("1.00")})).json()
    await world.reconfigure(clients={"staff-portal": {"scopes": ["codes:redeem"]}})
    reply = await world.api.post(f"{STAFF}/operations/{top_up['id']}/cancel")
    assert (reply.status_code, reply.json()["code"]) == (403, "scope_missing")
