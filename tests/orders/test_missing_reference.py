"""Providers that show our reference in some of their replies, or in none."""

import pytest

from tests.admin.reconciliation.support import GRACE, past_the_grace, reconcile
from tests.support.ageing import rewrite, stored
from tests.support.references import HIDING, hide_reference
from tests.support.world import CUSTOMER, basket, placed_as, treat

pytestmark = pytest.mark.slow


async def is_followed_to_its_end(world, provider, order):
    control = world.control[provider]
    await control.finish(placed_as(order))
    await world.until(order, lambda it: it["status"] in ("fulfilled", "delivered"))
    assert bool(await world.codes(order)) == (provider != "gps")
    await world.reconfigure(providers={provider: {"poll_overlap": GRACE}})
    await past_the_grace(world)
    result = await reconcile(world, provider)
    assert (result["verdict"], result["compared"]) == ("agrees", 1)
    if provider != "gps":
        assert (await world.post(f"orders/{order['id']}/cancel", {})).is_success
        await world.until(order, status="refunded")
    assert not (await world.read(order))["needs_review"]
    assert await world.bought() == {provider: 1}


@pytest.mark.parametrize("hiding", HIDING)
async def test_an_order_is_followed_to_its_code_and_refund(world, hiding):
    provider, hidden = hiding
    await hide_reference(world.control[provider], *hidden)
    await is_followed_to_its_end(world, provider, await world.place(treat(provider)))


# The create reply is lost, so what it would have shown makes no difference.
@pytest.mark.parametrize("hiding", [x for x in HIDING if "create" not in x.values[0][1]])
async def test_after_a_lost_reply_a_lookalike_waits_for_an_operator(world, hiding):
    provider, hidden = hiding
    control = world.control[provider]
    await world.reconfigure(providers={provider: {"review_after": 0.5}})
    await hide_reference(control, *hidden)
    await control.fault("drop_after", "create_order")
    reply = await world.post("orders", basket(treat(provider)))
    order = reply.json()
    if "list" in hidden and (provider == "gps" or "get" in hidden):
        await world.until(order, status="unconfirmed", needs_review=True)
        (candidate,) = (part := await stored(world, order)).candidates
        assert not candidate.has_our_reference
        await world.decide(part.id, "link", provider_order_id=candidate.provider_order_id)
    await is_followed_to_its_end(world, provider, await world.until(order, placed_as))


async def test_an_order_is_followed_though_a_former_accounts_had_the_same_id(world):
    await hide_reference(world.control["gps"], "list")
    orders = [
        await world.place(treat("gps"), customer=CUSTOMER | {"email": f"{name}@example.com"})
        for name in "ab"
    ]
    # The index has the former account's first.
    former, order = sorted(orders, key=lambda it: it["fulfilments"][0]["id"])
    id = placed_as(order)
    await rewrite(world, former, lambda x, _: setattr(x.parts[0], "provider_order_id", id))
    await world.control["gps"].finish(id)
    await world.until(order, status="fulfilled", needs_review=False)
    assert (await world.read(former))["status"] == former["status"]
