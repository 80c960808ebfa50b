from tests.admin.helpers import listed
from tests.operations.support import issued, queued_redeem, withdraw
from tests.support.receiver import Receiver
from tests.support.waiting import eventually
from tests.support.world import gbp, treat


async def operation_events(world):
    events = await listed(world.api, "events")
    return [event["data"] for event in events if event["type"] == "operation.updated"]


async def test_each_outcome_is_one_event_with_a_higher_version(world):
    order, code = await issued(world)
    await world.control["giftpro"].fault("drop_after", "redeem_code")
    redeem = (await world.post("codes/redeem", {"code": code, "amount": gbp("4")})).json()
    await world.decide(redeem["results"][0]["id"], "confirm", reason="PRIVATE words")

    events = await operation_events(world)
    assert [(each["version"], each["status"], each["needs_review"]) for each in events] == [
        (1, "unconfirmed", True),
        (2, "succeeded", False),
    ]
    assert (events[1]["order_id"], events[1]["amount"]) == (order["id"], gbp("4.00"))
    assert redeem["version"] == 1
    await eventually(lambda: len(world.receiver.events("operation.updated")) == 2)
    assert code not in str(world.receiver.events())
    assert "PRIVATE" not in str(world.receiver.events())


async def test_waiting_is_no_event_and_a_withdrawal_is(world):
    redeem, _ = await queued_redeem(world)
    assert await operation_events(world) == []
    await withdraw(world, redeem)
    (event,) = await operation_events(world)
    assert (event["status"], event["results"][0]["reason"]) == ("refused", "withdrawn")


async def test_an_endpoint_gets_them_only_if_its_filter_allows(world):
    async with Receiver() as till:
        await world.reconfigure(
            webhooks={
                "hr": {"events": ["order.updated"]},
                "till": till.table("staff") | {"events": ["operation.updated"]},
            }
        )
        order, _ = await issued(world)
        await world.post(f"orders/{order['id']}/cancel", {"reason": "PRIVATE words"})
        await eventually(lambda: "succeeded" in [e["data"]["status"] for e in till.events()])
        later = await world.place(treat("gps"))
        await eventually(lambda: later["id"] in str(world.receiver.events()))
        assert {event["type"] for event in till.events()} == {"operation.updated"}
        assert "PRIVATE" not in str(till.events())
        assert world.receiver.events("operation.updated") == []
