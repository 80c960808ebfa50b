"""What the old release is made to store. Each idempotency key says what its record stands for."""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta

import httpx

from tests.support.waiting import eventually
from tests.upgrade.client import path_of
from tests.upgrade.history import ADDRESS, CUSTOMER, STAFF, gbp

# The provider, and its word, that bring an order to each status.
PROVIDER_WORDS = {
    "accepted": ("gps", "pending"),
    "processing": ("gps", "processing"),
    "cancel_requested": ("gps", "cancel requested"),
    "return_requested": ("gps", "pending return"),
    "fulfilled": ("gps", "dispatched"),
    "cancelled": ("gps", "cancelled"),
    "failed": ("gps", "unable to fulfill"),
    "returned": ("rewardops", "RETURNED"),
}


def provider_id(order, index=0):
    return order["fulfilments"][index]["provider_order_id"]


async def add_failing_endpoints(api, deployment):
    receivers = deployment.receivers
    body = {"url": receivers["api"].url, "description": "Made by API"}
    receivers["api"].secret = (await api.post(f"{STAFF}/webhooks", body))["secret"]
    for receiver in receivers.values():
        receiver.answer(503)


async def order_in_every_status(api, history, control):
    for status, (provider, word) in PROVIDER_WORDS.items():
        order = await history.order(api, status, provider)
        await control[provider].set_status(provider_id(order), word)

    order = await history.order(api, "delivered", "rewardops")
    await control["rewardops"].finish(provider_id(order))

    order = await history.order(api, "partially_fulfilled", "gps", "giftpro")
    (at_gps,) = [each for each in order["fulfilments"] if each["provider"] == "gps"]
    await control["gps"].set_status(at_gps["provider_order_id"], "cancelled")

    order = await history.order(api, "refunded", "giftpro")
    await api.codes(order)
    await history.act_on(api, "cancel", order, "cancel", reason="Awarded in error")

    for status in (*PROVIDER_WORDS, "delivered", "partially_fulfilled", "refunded"):
        await api.until(history[status], status=status)
    await api.codes(history["delivered"])


async def hold_an_order(api, history):
    send_at = (datetime.now(UTC) + timedelta(days=30)).isoformat()
    order = await history.order(api, "held", "giftpro", send_at=send_at)
    assert order["status"] == "held", order


async def use_the_other_features(api, history, control):
    # With optional fields, because each is part of the request's fingerprint.
    voucher = await history.order(
        api,
        "voucher",
        history.items["giftpro"] | {"quantity": 4, "message": "Well done"},
        recipient={"country": "GB"},
        options={"billing_address": ADDRESS, "confirmation_email": False},
        max_total=gbp("50.00"),
    )
    code, *_ = await api.codes(voucher)
    await history.change_code(api, "redeem", "redeem", code, "1.00")
    await history.change_code(api, "top-up", "top-up", code, "2.00")
    await history.change_code(api, "refused redeem", "redeem", code, "400.00")

    unpaid = await history.order(api, "paid later", "rewardops", payment_status="pending")
    await history.act_on(api, "payment", unpaid, "payment", status="paid", notes="Points debited")
    await control["rewardops"].finish(provider_id(unpaid))
    await api.codes(unpaid)

    leaver = await history.order(api, "erased", "giftpro", customer=CUSTOMER | {"id": "e-18"})
    await api.codes(leaver)
    await api.post("/v1/admin/erase", {"programme": "staff", "customer": "e-18"})

    for key in ("cancel", "redeem", "top-up", "payment"):
        await api.until(history[key], status="succeeded")
    await api.until(history["refused redeem"], status="refused")


async def import_an_order(api, history, deployment):
    """One that is made at GPS directly, as if before there was a gateway."""
    gps = deployment.connections["gps"]
    body = (await deployment.control["gps"].ledger())[0]["request"]
    body["order"] |= {"remote_order": "made elsewhere", "pingback_url": None}
    headers = {"Authorization": f"Token token={gps['token']}"}
    reply = await api.http.post(f"{gps['base_url']}/api/v2/orders", json=body, headers=headers)
    assert reply.is_success, reply.text
    assert (await api.import_from_gps("staff"))["imported"] == 1
    orders = (await api.get(f"{STAFF}/orders?limit=200"))["data"]
    (history.records["imported"],) = [order for order in orders if order["imported"]]


async def spend_most_of_the_limit(api, history):
    """Leaves 5.00 of the 25.00: a refund gives its share back."""
    refunded = await history.order(api, "spend refunded", "giftpro", programme="capped")
    await api.codes(refunded)
    await history.act_on(api, "spend cancel", refunded, "cancel")
    await api.until(refunded, status="refunded")
    for key in ("spend 1", "spend 2"):
        await api.codes(await history.order(api, key, "giftpro", programme="capped"))


async def order_from_what_will_be_dropped(api, history):
    await api.codes(await history.order(api, "retired connection", "retired"))
    await api.codes(await history.order(api, "retired programme", "retired", programme="retired"))


async def raise_review_cases(api, history, control):
    await control["gps"].fault("error_before", "create_order")
    await history.order(api, "in review", "gps")

    order = await history.order(api, "unfamiliar", "gps")
    await control["gps"].set_status(provider_id(order), "quarantined")

    await control["giftpro"].fault("drop_after", "redeem_code")
    code = (await api.codes(history["voucher"]))[1]
    await history.change_code(api, "redeem in review", "redeem", code, "3.00")

    # RewardOps stops an order that is returned, which raises a case too.
    for key in ("returned", "in review", "unfamiliar", "redeem in review"):
        await api.until(history[key], needs_review=True)


async def leave_work_open(api, history, control):
    """For a gateway that does no background work, which would settle these at once."""
    await control["giftpro"].fault("withhold_codes", "create_order")
    await history.order(api, "codes pending", "giftpro")

    for provider in ("gps", "rewardops", "giftpro"):
        await control[provider].fault("drop_after", "create_order")
        order = await history.order(api, f"unconfirmed at {provider}", provider)
        assert order["status"] == "unconfirmed", order

    order = await history.order(api, "refund unconfirmed", "giftpro")
    await control["giftpro"].fault("drop_after", "refund_order")
    # The order is read before the refund, and at once after it.
    await control["giftpro"].fault("error_before", "get_order", skip=1, probability=1)
    operation = await history.act_on(api, "unconfirmed cancel", order, "cancel")
    assert operation["status"] == "unconfirmed", operation
    await control["giftpro"].clear_faults()

    order = await history.order(api, "refund queued", "giftpro")
    code = (await api.codes(history["voucher"]))[2]
    for provider in ("gps", "giftpro"):
        await api.post(f"/v1/admin/connections/{provider}/pause", {"reason": "For the upgrade"})
    queued = [
        await history.order(api, "queued reward", {"reward": "treat"}),
        await history.order(api, "queued voucher", "giftpro"),
        await history.act_on(api, "queued cancel", order, "cancel"),
        await history.change_code(api, "queued top-up", "top-up", code, "4.00"),
    ]
    assert {each["status"] for each in queued} == {"queued"}, queued


async def crash_in_mid_send(api, history, deployment):
    """Only the stored claim keeps the next release from buying this order again."""
    rewardops = deployment.control["rewardops"]
    before = len(await rewardops.ledger())

    async def bought():
        return len(await rewardops.ledger()) > before

    await rewardops.fault("hang_after", "create_order")
    call = asyncio.create_task(history.order(api, "in mid-send", "rewardops"))
    await eventually(bought)
    (order,) = (await api.get(f"{STAFF}/orders?reference=in mid-send"))["data"]
    assert order["status"] == "queued", order
    deployment.kill()
    with contextlib.suppress(httpx.TransportError):
        await call
    history.records["in mid-send"] = order


async def read_everything(api, history):
    """The answers, by path."""
    paths = [path_of(record) for record in history.records.values()]
    orders = [path for path in paths if "/orders/" in path]
    statuses = {(await api.get(path))["status"] for path in orders}
    lifecycle = (await api.get("/openapi.json"))["components"]["schemas"]["Status"]["enum"]
    assert statuses == set(lifecycle), f"No order is {set(lifecycle) - statuses}"
    filters = ["customer=e-17", "reference=voucher", "needs_review=true"]
    filters += [f"status={status}" for status in sorted(statuses)]
    endpoints = (await api.get(f"{STAFF}/webhooks"))["data"]
    assert [each["backlog"] > 0 for each in endpoints] == [True, True], endpoints
    cases = (await api.get("/v1/admin/review"))["data"]
    paths += [
        *(f"{order}/codes" for order in orders),
        *(f"{STAFF}/orders?{each}" for each in filters),
        *(f"{STAFF}/{each}" for each in ("webhooks", "rewards", "products?limit=200")),
        *(f"{STAFF}/webhooks/{each['id']}/attempts?limit=200" for each in endpoints),
        *("/v1/admin/review", *(f"/v1/admin/review/{each['id']}" for each in cases)),
        "/v1/admin/connections",
    ]
    answers = {path: await api.get(path) for path in paths}
    # Page by page, so that the old release's cursors are tried too.
    for first in (f"{STAFF}/orders?limit=10", f"{STAFF}/events?limit=25"):
        path = first
        while True:
            page = answers[path] = await api.get(path)
            if not page.get("has_more", page["next_cursor"]):
                break
            path = f"{first}&cursor={page['next_cursor']}"
    return answers
