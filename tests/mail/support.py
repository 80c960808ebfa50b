"""Orders that are to be e-mailed, and what became of their mail."""

from tests.support.waiting import eventually
from tests.support.world import ADDRESS, STAFF, placed_as, treat

ADA = {"name": "Ada Recipient", "email": "ada@example.org", "address": ADDRESS}


def under_email(relay, **changes):
    return {"mail": relay.table(**changes), "programmes": {"staff": {"handover": "email"}}}


async def with_code(world, provider="giftpro", *, recipient=ADA, **item):
    """An order whose codes the gateway has stored."""
    order = await world.place(treat(provider, **item), recipient=recipient)
    await world.control[provider].finish(placed_as(order))
    return await world.until(order, lambda order: order["items"][0]["codes"] == "ready")


async def valid_codes(world, order):
    return [code["value"] for code in await world.codes(order) if code["status"] == "valid"]


async def emails(world, order):
    reply = await world.api.get(f"{STAFF}/orders/{order['id']}/emails")
    assert reply.status_code == 200, reply.text
    return reply.json()["data"]


async def until_emails(world, order, *wanted):
    """The order's e-mails, once each has this status, or "status:reason"."""
    listed = []

    def state(email):
        return ":".join([email["status"], *([email["reason"]["code"]] if email["reason"] else [])])

    async def arrived():
        listed[:] = await emails(world, order)
        return tuple(map(state, listed)) == wanted

    try:
        await eventually(arrived)
    except AssertionError:
        raise AssertionError(f"wanted {wanted}, and have {listed}") from None
    return listed


async def send_again(world, order, *, key=None, **body):
    return await world.post(f"orders/{order['id']}/emails", body, key=key)


async def reissue(world, order, *codes):
    """RewardOps shows these codes, as label and value, in place of those that it had."""
    shown = [{"label": label, "value": value} for label, value in codes]
    await world.control["rewardops"].set_status(placed_as(order), "SENT", assets={"codes": shown})
    await world.gateway.orders.refresh(order["id"])


async def erase(world, order):
    body = {"programme": "staff", "customer": order["customer"]["id"]}
    reply = await world.admin.post("/v1/admin/erase", json=body)
    assert order["id"] in reply.json()["erased"], reply.text
