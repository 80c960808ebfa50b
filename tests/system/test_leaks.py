"""Runs whole orders through a real process, then searches all it left behind for secrets."""

import asyncio
import base64
import json
import re
from urllib.parse import quote, quote_plus

import pytest

from gateway.sandbox.rewardops.api import RewardOps
from gateway.store.codec import pack
from tests.mail.support import send_again, until_emails
from tests.support.mail import PASSWORD, MailRelay
from tests.support.receiver import make_secret
from tests.support.stores import Server
from tests.support.waiting import eventually
from tests.support.world import (
    ADMIN_KEY,
    KEY,
    OTHER_KEY,
    PROVIDERS,
    SALES,
    STAFF,
    basket,
    gbp,
    item,
    placed_as,
    route,
    treat,
)
from tests.system import dumps
from tests.system.served import served_world
from tests.web.api.walking import LOOPBACK

# Each word is one that nothing else could put there.
PEOPLE = {
    "customer": {
        "id": "staffnumber@example.com",
        "name": "Buyerforename Buyersurname",
        "email": "buyermailbox@example.com",
        "phone": "+44 20 7946 0123",
    },
    "recipient": {
        "name": "Winnerforename Winnersurname",
        "email": "winnermailbox@example.com",
        "phone": "+44 7700 900456",
        "address": {
            "line1": "7 Streetname Road",
            "line2": "Flatname",
            "city": "Townname",
            "postcode": "ZQ9 9QZ",
            "country": "GB",
        },
    },
}
PERSONAL = [
    *["staffnumber", "buyerforename", "buyersurname", "buyermailbox", "2079460123", "7946 0123"],
    *["winnerforename", "winnersurname", "winnermailbox", "7700900456", "7700 900456"],
    *["streetname", "flatname", "townname", "ZQ9 9QZ", "newmailbox", "giftmessage", "homemailbox"],
]
REMARK = "Left for Winnerforename at 7 Streetname Road"
WRONG_KEY = "a-key-of-some-other-system"
UNKNOWN_CODE = "MISTYPEDVOUCHER"
PLANTED = "planted.mailbox@example.com"

TELEMETRY = ["logs", "spans", "metrics"]
PLACES = [*TELEMETRY, "events", "webhooks", "store", "append-only file"]
KINDS = ["client keys", "provider credentials", "provider tokens", "other keys", "codes", "people"]


def found_in(haystack, secrets):
    """The secrets that are there, in any case: as they are, or encoded as for a URL or a header."""
    haystack = haystack.lower()

    def spellings(secret):
        in_base64 = base64.b64encode(secret.encode()).decode().rstrip("=")
        return (secret, quote(secret, safe=""), quote_plus(secret), in_base64)

    return [
        secret
        for secret in secrets
        if any(spelling.lower().encode() in haystack for spelling in spellings(secret))
    ]


async def order_and_spend(world):
    """The happy paths. Returns the codes."""
    goods = [item("gps", "HEADPHONES"), item("rewardops", "3111")]
    vouchers = [treat("gps"), treat("rewardops"), treat("giftpro", message="Giftmessage")]
    order = await world.place(*vouchers, *goods, **PEOPLE)
    for control in world.control.values():
        await control.finish()
    codes = await world.codes(order)
    await world.until(order, status="fulfilled")
    assert len({code["item_id"] for code in codes}) == 2

    voucher = await world.place(treat("giftpro"), **PEOPLE)
    codes += (issued := await world.codes(voucher))
    code = next(each["value"] for each in issued if each["type"] == "code")
    for action, more, status in [
        ("lookup", {}, "valid"),
        ("redeem", {"amount": gbp("1.00")}, "succeeded"),
        ("top-up", {"amount": gbp("5.00")}, "succeeded"),
        ("redeem", {"amount": gbp("400.00")}, "refused"),
    ]:
        reply = await world.post(f"codes/{action}", {"code": code, **more})
        assert reply.json()["status"] == status, reply.text
    change = {"recipient": {"email": "newmailbox@example.com"}}
    (await world.api.patch(f"{STAFF}/orders/{voucher['id']}", json=change)).raise_for_status()

    unwanted = await world.place(treat("rewardops"), **PEOPLE)
    (await world.post(f"orders/{unwanted['id']}/cancel", {"reason": REMARK})).raise_for_status()
    (await world.admin.get("/v1/suppliers/gps/orders")).raise_for_status()
    return code, [each["value"] for each in codes]


async def meet_faults(world, code):
    for provider in PROVIDERS:
        control = world.control[provider]
        await control.fault("refuse", "create_order")
        assert (await world.place(treat(provider), **PEOPLE))["status"] == "failed"
        for kind in ("drop_after", "html", "error_after", "expire_token"):
            await control.fault(kind, "create_order")
            order = (await world.post("orders", basket(treat(provider), **PEOPLE))).json()
            await world.until(order, placed_as)

    # GiftPro has the code in its URLs, which a client library's errors like to quote.
    giftpro = world.control["giftpro"]
    for kind in ("drop_before", "html", "cut_off"):
        await giftpro.fault(kind, "get_code")
        await world.post("codes/lookup", {"code": code})
    await giftpro.fault("drop_after", "redeem_code")
    reply = await world.post("codes/redeem", {"code": code, "amount": gbp("1.00")})
    assert reply.json()["status"] == "unconfirmed"


async def send_mail(world, relay):
    """Each way in which the relay can answer. Its refusals quote the address. Returns the code."""
    relay.fail_next("defer", "drop_before", "drop_answer", "refuse", "refuse_message")
    order = await world.place({"reward": "mailed", "message": "Giftmessage"}, **PEOPLE)
    ended = ["failed:rejected"]
    await until_emails(world, order, *ended)
    for outcome in ("failed:rejected", "sent"):
        await send_again(
            world, order, key=f"{outcome}-homemailbox", email="homemailbox@example.com"
        )
        await until_emails(world, order, *(ended := [*ended, outcome]))
    [code] = await world.codes(order)
    assert code["value"] in relay.received[-1].text
    return code["value"]


async def go_to_review(world):
    await world.control["gps"].fault("drop_before", "create_order")
    lost = await world.place(treat("gps"), status=202, **PEOPLE)
    await world.until(lost, needs_review=True)

    async def decided():  # a decision has to wait for the sender's claim to lapse
        reply = await world.decide(lost["fulfilments"][0]["id"], "fail", reason=REMARK)
        return reply.is_success

    await eventually(decided)
    odd = await world.place(treat("gps"), **PEOPLE)
    await world.control["gps"].set_status(placed_as(odd), "quarantined", comment=REMARK)
    await world.until(odd, needs_review=True)
    assert (await world.admin.get("/v1/admin/review")).json()["data"]


async def make_mistakes(world, code, token):
    email, nobody = PEOPLE["customer"]["email"], world.running.client()
    body = basket(treat("gps"), **PEOPLE)
    replies = [
        await world.running.client(WRONG_KEY).get(f"{STAFF}/orders"),
        await nobody.get(f"{STAFF}/orders", params={"key": KEY}),
        await world.admin.post(f"{STAFF}/orders", json=body),
        await world.api.get(f"{STAFF}/codes/{code}"),
        await world.api.get(f"{STAFF}/orders/{email}"),
        await world.api.get(f"/v1/programmes/{email}/orders"),
        await world.other.post(f"{SALES}/codes/lookup", json={"code": code}),
        await world.post("codes/lookup", {"code": UNKNOWN_CODE}),
        await nobody.post(f"/pingbacks/{token}"),
        await nobody.get(f"/pingbacks/{token}/more"),
        await world.api.post(f"{STAFF}/quotes", content=json.dumps(body)[:-5]),
        await world.post("orders", body | {email: code, "max_total": email}),
    ]
    statuses = [reply.status_code for reply in replies]
    assert statuses == [401, 401, 403, 404, 404, 404, 404, 404, 405, 404, 400, 422]
    by_customer = {"customer": PEOPLE["customer"]["id"]}
    assert (await world.api.get(f"{STAFF}/orders", params=by_customer)).json()["data"]
    await world.place(treat("gps"), key=f"award-for-{email}", **PEOPLE)


async def add_an_endpoint(world):
    """Returns its secrets. The receiver knows neither, so its deliveries fail."""
    made = (await world.api.post(f"{STAFF}/webhooks", json={"url": world.receiver.url})).json()
    rotated = await world.api.post(f"{STAFF}/webhooks/{made['id']}/rotate-secret", json={})
    return [made["secret"], rotated.json()["secret"]]


async def all_events(world):
    pages, query = [], {"limit": 200}
    while not pages or pages[-1].json()["has_more"]:
        pages.append(await world.api.get(f"{STAFF}/events", params=query))
        query["cursor"] = pages[-1].json()["next_cursor"]
    return b"".join(page.content for page in pages)


async def pingback_tokens(world):
    return re.findall(r"/pingbacks/(\w+)", json.dumps(await world.control["gps"].ledger()))


@pytest.fixture(scope="module")
def provider_tokens():
    """Fills with the OAuth tokens that the simulated RewardOps issues."""
    tokens, issue = [], RewardOps._issue_token

    def issue_and_note(provider, call):
        grant = issue(provider, call)
        tokens.append(grant["access_token"])
        return grant

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RewardOps, "_issue_token", issue_and_note)
        yield tokens


@pytest.fixture(scope="module")
async def aftermath(tmp_path_factory, provider_tokens):
    """What was left in each place, and the secrets of each kind."""
    folder, old_secret = tmp_path_factory.mktemp("leaks"), make_secret()
    mailed = {"name": "By e-mail", "handover": "email", "routes": [route("giftpro")]}
    changes = {
        "server": {"log_level": "debug"},
        "programmes": {"staff": {"rewards": {"mailed": mailed}}},
        "providers": {name: {"review_after": 0.5, "timeout": 2} for name in PROVIDERS},
        "webhooks": {"hr": {"old_secret": old_secret}},
        "webhook_delivery": LOOPBACK,
    }
    with Server(folder / "store") as server:
        settings = server.settings()
        async with (
            MailRelay(folder) as relay,
            served_world(folder / "gateway", settings, mail=relay.table(), **changes) as world,
        ):
            signing = [old_secret, world.receiver.secret, *await add_an_endpoint(world)]
            code, codes = await order_and_spend(world)
            codes.append(await send_mail(world, relay))
            await meet_faults(world, code)
            await go_to_review(world)
            await make_mistakes(world, code, (await pingback_tokens(world))[0])
            tokens = await pingback_tokens(world)
            await eventually(lambda: world.receiver.events("order.updated"))
            events = await all_events(world)
            metrics = await world.api.get("/metrics")
            assert await asyncio.to_thread(world.process.stop) == 0

        server.call("HSET", "planted", "record", b"stamp" + pack({"email": PLANTED}))
        stored, appended = dumps.keys_and_values(server), dumps.append_only_file(server)

    places = {
        "logs": world.process.log().encode(),
        "spans": world.collector.received,
        "metrics": metrics.content,
        "events": events,
        "webhooks": b"".join(
            each.body + json.dumps(each.headers).encode() for each in world.receiver.deliveries
        ),
        "store": stored + dumps.inflated(stored),
        "append-only file": appended + dumps.inflated(appended),
        "store, not inflated": stored,
    }
    gps, rewardops, giftpro = (world.tables["providers"][name] for name in PROVIDERS)
    secrets = {
        "client keys": [KEY, OTHER_KEY, ADMIN_KEY, WRONG_KEY],
        "provider credentials": [
            gps["token"],
            rewardops["client_secret"],
            f"{rewardops['client_id']}:{rewardops['client_secret']}",
            giftpro["api_key"],
            PASSWORD,
        ],
        "provider tokens": provider_tokens,
        "other keys": [each.removeprefix("whsec_") for each in signing] + settings.encryption_keys,
        # A short PIN is bound to turn up by chance, among so many digits.
        "codes": [each for each in codes if len(each) > 6] + [UNKNOWN_CODE],
        "people": PERSONAL,
        # The rest of a token is the fulfilment's id, which is no secret.
        "pingback tokens": [token[-32:] for token in tokens],
    }
    return places, secrets, world


@pytest.mark.parametrize("place", PLACES)
def test_no_key_code_or_personal_detail_is_left_behind(aftermath, place):
    places, secrets, _ = aftermath
    assert all(secrets[kind] for kind in KINDS)
    assert [each for kind in KINDS for each in found_in(places[place], secrets[kind])] == []


@pytest.mark.parametrize("place", TELEMETRY)
def test_no_pingback_token_is_in_the_telemetry(aftermath, place):
    places, secrets, _ = aftermath
    assert secrets["pingback tokens"]
    assert found_in(places[place], secrets["pingback tokens"]) == []


def test_each_place_was_really_searched(aftermath):
    places, _, world = aftermath
    order_id = world.receiver.events("order.updated")[0]["data"]["id"]
    for place in PLACES:
        expected = "/pingbacks/{token}" if place == "metrics" else order_id
        assert found_in(places[place], [expected]), place
    assert any(line["level"] == "debug" for line in world.process.events("request"))
    assert world.collector.named("GET /pingbacks/{token}")
    assert world.collector.named("send e-mail")
    assert any("550 5.1.1" in line["detail"] for line in world.process.events("email_not_sent"))


def test_the_search_finds_a_value_planted_in_a_deflated_record(aftermath):
    places, _, _ = aftermath
    assert found_in(places["store, not inflated"], [PLANTED]) == []
    assert found_in(places["store"], [PLANTED]) == [PLANTED]
    assert found_in(places["append-only file"], [PLANTED]) == [PLANTED]


@pytest.mark.parametrize("written", [b"A B@C", b"a%20b%40c", b"a+b%40c", b"Basic YSBiQGM="])
def test_the_search_sees_through_encodings(written):
    assert found_in(b"before " + written + b" after", ["a b@c", "d e@f"]) == ["a b@c"]
