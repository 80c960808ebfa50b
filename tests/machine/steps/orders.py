"""What callers and approvers do."""

from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal

from providers.listings import variant_id
from tests.machine.model import CARRIED_OUT_LATE, DAY, NEVER, Cancel, Order, TopUp, amount, may_use
from tests.machine.registry import WHICH, pick, step
from tests.machine.site import ROUTES
from tests.machine.steps.providers import WRITE_FAULTS, add_fault
from tests.support.world import ADDRESS, CUSTOMER, gbp

_UNSENT = ("held", "queued", "unconfirmed")


async def request(site, model, method, path, body=None, *, key=None, waits=True):
    """Makes a caller's request. If it is taken, the caller repeats it after a restore."""
    reply = await site.caller(method, path, body, key=key, waits=waits)
    if reply.is_success:
        model.requests.append((method, path, body, key))
    return reply


def _items(what, quantity):
    """A reward, or the products of one or more providers."""
    if (names := what.split("+"))[0] not in ROUTES:
        return [{"reward": what, "quantity": quantity}]
    return [
        {"variant": variant_id(name, ROUTES[name]["sku"]), "quantity": quantity}
        | ({"value": value} if (value := ROUTES[name].get("value")) else {})
        for name in names
    ]


def _has_a_route(model, what):
    programme = model.programmes[-1]
    if reward := programme["rewards"].get(what):
        most = Decimal(reward.get("max_cost", "Infinity"))
        named = [route["provider"] for route in reward["routes"]]
        return any(may_use(programme, each) and model.prices[each] <= most for each in named)
    return all(may_use(programme, name) for name in what.split("+"))


def _unsent(model):
    return [each for each in model.orders if any(p["status"] in _UNSENT for p in each.parts)]


@step(
    weight=12,
    what=["newest reward"] * 5 + ["gps", "gps", "giftpro", "rewardops", "gps+giftpro"],
    # Two cost 20 or 30, which is either side of the approval threshold.
    quantity=[1, 1, 1, 2, 2, 3],
    send_in=[0, 0, 0, 0, 300, 300, DAY],
    person=["ann", "ann", "bob"],
    meets=[None] * len(WRITE_FAULTS) + WRITE_FAULTS,
    waits=[True, True, False],
)
async def order(site, model, *, what, quantity, send_in, person, meets, waits):
    """`meets` is a fault that the next call to its first provider will meet."""
    rewards = model.programmes[-1]["rewards"]
    what = list(rewards)[-1] if what == "newest reward" else what
    if meets:
        first = rewards[what]["routes"][0]["provider"] if what in rewards else what.split("+")[0]
        await add_fault(site, model, first, meets)
    key = model.new_key("order")
    recipient = {"id": person, "name": person, "email": f"{key}@example.com", "address": ADDRESS}
    body = {"customer": CUSTOMER, "recipient": recipient, "items": _items(what, quantity)}
    if send_in:
        body["send_at"] = datetime.fromtimestamp(site.clock.now() + send_in, UTC).isoformat()
    reply = await request(site, model, "POST", "orders", body, key=key, waits=waits)
    if reply.is_success:
        model.orders.append(placed := Order(key, body, reply.json()["id"], recipient["email"]))
        model.accept(placed, reply.json())
    elif _has_a_route(model, what):
        assert reply.json()["code"].endswith("_limit_exceeded"), reply.text
    return reply.is_success or meets


@step(which=WHICH)
async def replay(site, model, *, which):
    if not (order := pick([each for each in model.orders if each.shown], which)):
        return False
    reply = await site.caller("POST", "orders", order.body, key=order.key)
    if order.lacks_request and reply.status_code == 409:  # today's settings refuse it
        return False
    assert (reply.status_code, reply.json().get("id")) == (200, order.id), reply.text
    if order.lacks_request:
        model.accept(order, reply.json())
    return True


@step(
    weight=6,
    which=WHICH,
    only_first=[False, False, True],
    placed_too=[False] * 3 + [True],
    waits=[True, False],
)
async def cancel(site, model, *, which, only_first, placed_too, waits):
    candidates = [each for each in model.orders if each.shown] if placed_too else _unsent(model)
    if not (order := pick(candidates, which)):
        return False
    named = [part["id"] for part in order.parts][: 1 if only_first else None]
    body, at = {"fulfilments": named} if only_first else {}, site.clock.now()
    path, key = f"orders/{order.id}/cancel", model.new_key("cancel")
    reply = await request(site, model, "POST", path, body, key=key, waits=waits)
    if reply.is_success:
        late = Counter({each: len(model.met(each, *CARRIED_OUT_LATE)) for each in named})
        order.cancels.append(Cancel(reply.json()["id"], named, at, late))
    return reply.is_success


@step(which=WHICH)
async def withdraw_cancel(site, model, *, which):
    cancels = [each for order in _unsent(model) for each in order.cancels]
    if not (cancel := pick([each for each in cancels if each.withdrawn_at == NEVER], which)):
        return False
    at = site.clock.now()
    reply = await request(site, model, "POST", f"operations/{cancel.operation}/cancel")
    if reply.is_success:
        cancel.withdrawn_at = at
    return reply.is_success


@step(weight=2, which=WHICH)
async def correct(site, model, *, which):
    waiting = [each for each in model.orders if each.status in ("held", "queued")]
    if not (order := pick(waiting, which)):
        return False
    email = f"{model.new_key('corrected')}@example.com"
    body = {"recipient": {"email": email}}
    reply = await request(site, model, "PATCH", f"orders/{order.id}", body)
    if reply.is_success:
        order.email = email
    return reply.is_success


@step(weight=3, which=WHICH, decision=["approve"] * 5 + ["reject"])
async def approve(site, model, *, which, decision):
    if not (order := pick([each for each in model.orders if each.awaits_approval], which)):
        return False
    at = site.clock.now()
    reply = await site.approver(f"orders/{order.id}/{decision}")
    if reply.is_success and decision == "approve":
        order.approved, order.approved_at = amount(order.shown["hold"]["approval"]["total"]), at
    elif reply.is_success:
        order.rejected = True
    return reply.is_success


@step(weight=2, which=WHICH, pounds=[20, 5])
async def top_up(site, model, *, which, pounds):
    if not (sold := pick([each for each in model.purchases if each.provider == "giftpro"], which)):
        return False
    await site.wait(1)  # for the gateway to read the code of a new order
    body, at = {"code": sold.codes[0], "amount": gbp(f"{pounds}.00")}, site.clock.now()
    reply = await request(site, model, "POST", "codes/top-up", body, key=model.new_key("top-up"))
    counts = model.programmes[-1].get("limits", {}).get("include_top_ups")
    if counts and reply.json()["status"] == "succeeded":
        model.top_ups.append(TopUp(Decimal(pounds), model.order_of(sold.fulfilment), at))
    return reply.is_success
