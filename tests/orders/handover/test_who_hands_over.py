import pytest

from gateway.config import ConfigError
from tests.support.handovers import COLLEAGUE, TREAT, hand_over, state, tried
from tests.support.world import (
    ADDRESS,
    CUSTOMER,
    STAFF,
    basket,
    faults,
    item,
    open_world,
    treat,
)

NO_EMAIL = {**CUSTOMER, "email": None}
OFFERS = {
    "e-mailed by GPS": treat("gps"),
    "RewardOps' code": treat("rewardops"),
    "GiftPro's code": treat("giftpro"),
    "posted voucher": item("gps", "HIGHST20"),
    "goods": item("gps", "HEADPHONES"),
}


async def who(world, line, **more):
    reply = await world.post("orders", basket(line, **more))
    return state(reply.json())[0] if reply.status_code == 201 else faults(reply)


UNMET = {"items[0].variant": "no_handover"}


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        (None, ["provider", "platform", "platform", "provider", "provider"]),
        ("platform", [UNMET, "platform", "platform", "provider", "provider"]),
        ("provider", ["provider", UNMET, UNMET, "provider", "provider"]),
        ("email", ["provider", "gateway", "gateway", "provider", "provider"]),
    ],
)
async def test_the_setting_governs_electronic_vouchers_only(world, mode, expected):
    await hand_over(world, mode)
    assert [await who(world, line) for line in OFFERS.values()] == expected


async def test_a_route_that_cannot_meet_the_setting_is_skipped(world):
    await hand_over(world, "platform")
    assert tried(await world.place(TREAT)) == [("gps", "no_handover"), ("rewardops", "chosen")]
    assert (await world.quote(TREAT)).json()["items"][0]["provider"] == "rewardops"


async def test_a_rewards_setting_outranks_its_programmes(world):
    await hand_over(world, "platform", rewards={"treat": {"handover": "provider"}})
    await world.control["gps"].fault("refuse", "create_order")
    order = await world.place(TREAT)
    assert (order["status"], state(order), await world.bought()) == ("failed", None, {})


async def test_the_list_of_rewards_follows_the_setting(world):
    async def listed():
        return (await world.api.get(f"{STAFF}/rewards")).json()["data"][0]

    assert "handover" not in await listed()
    await hand_over(world, "provider", "rewardops", "giftpro")
    assert (await listed()).items() >= {("available", False), ("handover", "provider")}
    assert faults(await world.quote(TREAT)) == {"items[0].reward": "no_route"}


async def test_email_needs_a_relay(world):
    with pytest.raises(ConfigError, match=r"rewards\.treat\.handover.*add a \[mail\] table"):
        await hand_over(world, None, rewards={"treat": {"handover": "email"}})


async def test_a_named_recipient_needs_an_address_of_their_own(world):
    await hand_over(world, "email")
    asked = {"recipient.email": "required"}
    for provider in ("gps", "rewardops", "giftpro"):
        assert await who(world, treat(provider), recipient=COLLEAGUE) == asked
    card = treat("rewardops")
    assert await who(world, card, recipient={"id": "e-99", "country": "GB"}) == asked
    assert await who(world, card, customer=NO_EMAIL) == asked
    herself = {"name": " test  CUSTOMER", "id": CUSTOMER["id"], "country": "GB"}
    assert await who(world, card, recipient=herself) == "gateway"
    assert await who(world, card, recipient=COLLEAGUE | {"email": CUSTOMER["email"]}) == "gateway"
    assert (await world.quote(card, recipient=COLLEAGUE, customer=CUSTOMER)).status_code == 200
    await hand_over(world, None)
    assert await who(world, treat("gps"), recipient=COLLEAGUE) == "provider"


async def test_under_email_every_route_takes_a_message(world):
    lines = [line | {"message": "Well done"} for line in OFFERS.values()]
    assert await who(world, lines[0]) == {"items[0].message": "not_supported"}
    await hand_over(world, "email")
    assert all([isinstance(await who(world, line), str) for line in lines])
    # A parcel needs no e-mail address, unless there is a message to send.
    colleague = COLLEAGUE | {"address": ADDRESS}
    assert await who(world, OFFERS["goods"], recipient=colleague) == "provider"
    assert await who(world, lines[-1], recipient=colleague) == {"recipient.email": "required"}


async def test_a_download_with_no_address_to_send_it_to_is_refused(world):
    download = item("gps", "FILM5")
    assert await who(world, download, customer=NO_EMAIL) == {"recipient.email": "required"}
    assert await who(world, download) == "provider"


async def test_giftpro_sends_a_code_only_by_post_or_if_a_setting_says_so(store_settings):
    giftpro = {"confirmation_has_code": True, "methods": {"12": {"postal": True}}}
    async with open_world(store_settings, providers={"giftpro": giftpro}) as world:
        voucher, silent = treat("giftpro"), {"confirmation_email": False}
        await hand_over(world, "email")
        assert await who(world, voucher) == "provider"
        assert await who(world, voucher, options=silent) == "gateway"
        assert await who(world, voucher, options=silent | {"delivery_method": "12"}) == "provider"
        await hand_over(world, "provider")
        refused = await who(world, voucher, options=silent)
        assert refused == {"options.confirmation_email": "not_supported"}
        await hand_over(world, "platform")
        assert await who(world, voucher) == "platform"
