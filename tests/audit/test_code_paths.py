"""A code leaves by one route alone, even when a provider quotes it."""

import json

from gateway.sandbox.giftpro.api import GiftPro
from tests.admin.helpers import finished
from tests.support.world import gbp, open_world, placed_as
from tests.web.api.walking import KEYED, LOOPBACK, real_ids


async def test_no_other_route_answers_with_a_code(store_settings):
    async with open_world(store_settings, webhook_delivery=LOOPBACK) as world:
        ids, showing = await real_ids(world), []
        # Reads go first, while there is still something to read.
        for operation in sorted(KEYED, key=lambda each: each.method != "GET"):
            client = world.api if operation.path.startswith("/v1/programmes") else world.admin
            if ids["code"] in (await operation.call(client, ids)).text:
                showing.append(operation.name)

    assert showing == ["list_order_codes"]


async def test_a_code_in_a_providers_comment_is_masked(world):
    order = await finished(world, "rewardops")
    code = max((each["value"] for each in await world.codes(order)), key=len)
    await world.control["rewardops"].set_status(
        placed_as(order), "rejected", comment=f"Sent {code.lower()} again"
    )
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")

    assert "Sent *** again" in json.dumps(await world.read(order))
    assert code.lower() not in (await world.admin.get("/v1/admin/export")).text.lower()


async def test_a_code_in_a_providers_refusal_is_masked(world, monkeypatch):
    order = await finished(world)
    (code,) = [each["value"] for each in await world.codes(order)]
    error_reply = GiftPro.error_reply

    def quoting_the_code(provider, error):
        error.message = f"Voucher {code}: {error.message}"
        return error_reply(provider, error)

    monkeypatch.setattr(GiftPro, "error_reply", quoting_the_code)
    redeem = {"code": code, "amount": gbp("1.00")}
    assert (await world.post("codes/redeem", redeem)).json()["status"] == "succeeded"
    await world.control["giftpro"].fault("refuse", "redeem_code")
    replies = [
        await world.post("codes/redeem", redeem),
        await world.post(f"orders/{order['id']}/cancel", {}),
    ]

    for operation in (reply.json() for reply in replies):
        assert operation["reason"]["message"].startswith("Voucher ***")
        assert code not in json.dumps(operation)
