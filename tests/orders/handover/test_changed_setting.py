"""Orders that wait while the setting changes."""

from tests.support.handovers import COLLEAGUE, TREAT, hand_over, state, tried
from tests.support.holds import ahead, released, why
from tests.support.world import CUSTOMER, PROVIDERS, STAFF, faults, gbp, route, treat


async def set_paused(world, action, *providers):
    body = {"reason": "A test"} if action == "pause" else {}
    for name in providers:
        reply = await world.admin.post(f"/v1/admin/connections/{name}/{action}", json=body)
        assert reply.is_success, reply.text


async def refused_by_gps_after(world, change, line=TREAT, **more):
    """Queues an order on its first route, makes the change, and lets GPS refuse the order."""
    await set_paused(world, "pause", *PROVIDERS)
    order = await world.place(line, status=202, **more)
    await change()
    await world.control["gps"].fault("refuse", "create_order")
    await set_paused(world, "resume", "gps")
    await world.until(order, lambda order: ("gps", "invalid_order") in tried(order) or done(order))
    await set_paused(world, "resume", "rewardops", "giftpro")
    return await world.until(order, done)


def done(order):
    return order["status"] != "queued"


async def test_failover_takes_the_next_routes_handover(world):
    await world.control["gps"].fault("refuse", "create_order")
    assert state(await world.place(TREAT)) == ("platform", "waiting")


async def test_stored_fallbacks_that_no_longer_meet_the_setting_are_dropped(world):
    order = await refused_by_gps_after(world, lambda: hand_over(world, "provider"))
    assert (order["status"], await world.bought()) == ("failed", {})
    assert {("rewardops", "no_handover"), ("giftpro", "no_handover")} <= set(tried(order))


async def test_a_stored_fallback_is_mailed_once_the_setting_says_so(world):
    order = await refused_by_gps_after(world, lambda: hand_over(world, "email"))
    assert state(order) == ("gateway", "waiting")


async def test_a_fallback_that_a_limit_refuses_is_dropped_though_its_handover_has_changed(world):
    routes = [route("gps"), route("giftpro", value=gbp("40"))]
    staff = {"rewards": {"treat": {"routes": routes}}, "limits": {"per_day": "20"}}
    await world.reconfigure(programmes={"staff": staff})
    order = await refused_by_gps_after(world, lambda: hand_over(world, "email"))
    assert (order["status"], await world.bought()) == ("failed", {})
    assert ("giftpro", "spend_limit_exceeded") in tried(order)


async def test_a_failover_never_leads_to_mailing_the_customer_a_colleagues_code(world):
    order = await refused_by_gps_after(
        world, lambda: hand_over(world, "email"), recipient=COLLEAGUE
    )
    assert (order["status"], await world.bought()) == ("failed", {})


async def test_a_release_and_the_daily_check_use_the_setting_of_the_day(world):
    later = {"status": 202, "send_at": ahead(days=3)}
    reward, card = await world.place(TREAT, **later), await world.place(treat("gps"), **later)
    await hand_over(world, "platform")
    await world.gateway.orders.hold_check.check("staff")
    assert (await world.read(reward))["hold"]["warning"] is None
    assert 'handover = "platform"' in (await world.read(card))["hold"]["warning"]["message"]
    assert state(await released(world, reward)) == ("platform", "waiting")
    assert why(await released(world, card)) == ["no_longer_available"]


async def test_a_held_order_remembers_whose_address_it_has(world):
    later = {"status": 202, "send_at": ahead(days=3)}
    card, shared = treat("giftpro"), COLLEAGUE | {"email": CUSTOMER["email"]}
    given = await world.place(card, recipient=shared, **later)
    filled_in, mended = [await world.place(card, recipient=COLLEAGUE, **later) for _ in range(2)]
    own = await world.place(card, **later)
    await hand_over(world, "email")

    async def correct(order, **recipient):
        return await world.api.patch(f"{STAFF}/orders/{order['id']}", json={"recipient": recipient})

    assert faults(await correct(own, name="Test Colleague")) == {"recipient.email": "required"}
    assert (await correct(mended, email="colleague@example.com")).status_code == 200
    states = [state(await released(world, order)) for order in (given, mended, filled_in)]
    assert states == [("gateway", "waiting"), ("gateway", "waiting"), None]
