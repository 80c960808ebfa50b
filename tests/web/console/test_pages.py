import re
import zipfile
from html import unescape
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from gateway.web.console import search
from tests.support.harness import running_gateway
from tests.support.holds import cancel
from tests.support.stores import Server
from tests.support.waiting import eventually
from tests.support.world import ADDRESS, CUSTOMER, STAFF, gbp, placed_as, treat
from tests.web.console.support import OPERATORS, leads_to, lost_order, signed_in, submit

ROOT = Path(__file__).parents[3]


def orders_in(reply):
    return re.findall(r'href="[./]*console/orders/(\w+)"', reply.text)


async def once_it_says(http, path, words):
    async def page():
        text = (await http.get(f"/console/{path}")).text
        return words in text and text

    return await eventually(page)


async def test_any_of_an_orders_ids_leads_straight_to_it(shared, http):
    customer = CUSTOMER | {"id": "only-once"}
    order = await shared.place(treat("rewardops"), reference="a/b ?&#é", customer=customer)

    ids = [order["id"], order["fulfilments"][0]["id"], placed_as(order), "a/b ?&#é", "only-once"]
    for text in ids:
        reply = await submit(http, "orders", text=f" {text} ")
        assert leads_to(reply) == f"/console/orders/{order['id']}", text


async def test_a_search_pages_newest_first_with_no_customer_id_in_its_address(
    shared, http, monkeypatch
):
    monkeypatch.setattr(search, "PAGE_SIZE", 2)
    customer = CUSTOMER | {"id": "regular-customer"}
    placed = [(await shared.place(treat("giftpro"), customer=customer))["id"] for _ in range(3)]

    first = await http.get(leads_to(await submit(http, "orders", text=customer["id"])))
    onward = unescape(re.search(r'href="([^"]+)" rel="next"', first.text)[1])
    second = await http.get(first.url.join(onward))

    assert orders_in(first) + orders_in(second) == placed[::-1]
    assert "regular" not in f"{first.url} {second.url}"
    for narrowed in ({"status": "failed"}, {"programme": "sales"}):
        reply = await submit(http, "orders", text=customer["id"], **narrowed)
        assert "No order matches" in (await http.get(leads_to(reply))).text


async def test_codes_and_personal_details_are_never_shown(shared, http):
    order = await shared.place(treat("giftpro"), treat("rewardops"))
    await shared.control["rewardops"].finish(placed_as(order, 1))
    codes = [code["value"] for code in await shared.codes(order)]
    hidden = [*codes, CUSTOMER["name"], CUSTOMER["email"], CUSTOMER["phone"], ADDRESS["line1"]]

    assert len(codes) >= 2
    for path in ("orders", f"orders/{order['id']}"):
        text = unescape((await http.get(f"/console/{path}")).text)
        assert order["id"] in text
        assert [each for each in hidden if each in text] == []


async def test_a_resend_needs_the_risk_accepted_and_a_second_click_buys_nothing(shared, http):
    order, case = await lost_order(shared)
    form = {"action": "resend", "attempts": 1, "reason": "They have no trace of it"}

    refused = await submit(http, f"review/{case}", **form)
    assert refused.status_code == 422
    assert form["reason"] in refused.text
    assert (await submit(http, f"review/{case}", **form, accept_risk="on")).status_code == 303
    await shared.until(order, status="accepted")
    assert (await submit(http, f"review/{case}", **form, accept_risk="on")).status_code == 409
    assert len(await shared.control["gps"].ledger(case)) == 1


async def test_a_cancel_is_shown_on_its_case_and_only_a_forced_resend_overrides_it(shared, http):
    order, case = await lost_order(shared)
    page, force = f"/console/review/{case}", 'name="force" value="true"> Force: buy it'
    assert force not in (await http.get(page)).text
    await cancel(shared, order)
    assert "A cancel was asked for" in (await http.get("/console/review")).text
    text = (await http.get(page)).text
    assert "A cancel was asked for by <bdi>staff-portal</bdi>" in text
    assert force in text

    form = {"action": "resend", "attempts": 1, "reason": "Still wanted", "accept_risk": "on"}
    refused = await submit(http, f"review/{case}", **form)
    assert (refused.status_code, "has asked to cancel" in refused.text) == (409, True)
    assert await shared.control["gps"].ledger(case) == []
    assert (await submit(http, f"review/{case}", **form, force="true")).status_code == 303
    await shared.until(order, status="accepted")


async def test_a_link_is_refused_without_a_reason_or_a_real_provider_order(shared, http):
    order, case = await lost_order(shared)
    form = {"action": "link", "attempts": 1, "provider_order_id": "999999"}

    assert "reason: " in (await submit(http, f"review/{case}", **form)).text
    assert "shows no order" in (await submit(http, f"review/{case}", **form, reason="Told")).text
    assert (await shared.read(order))["status"] == "unconfirmed"


async def test_a_disabled_endpoint_is_enabled_and_replayed_and_its_path_stays_hidden(world):
    http = await signed_in(world.running)
    await world.reconfigure(webhooks={"hr": None}, webhook_delivery={"allow": ["127.0.0.1"]})
    made = (await world.post("webhooks", {"url": f"{world.receiver.url}?t=private"})).json()
    world.receiver.secret, path = made["secret"], f"webhooks/staff/{made['id']}"
    world.receiver.answer(410)
    await world.place(treat("giftpro"))

    async def disabled():
        return (await world.api.get(f"{STAFF}/webhooks/{made['id']}")).json()["disabled_reason"]

    await eventually(disabled)
    for page in ("webhooks", path):
        text = (await http.get(f"/console/{page}")).text
        assert ("Disabled" in text, "private" in text) == (True, False)
    world.receiver.recover()
    assert (await submit(http, f"{path}/enable")).status_code == 303
    [event] = await eventually(lambda: world.receiver.events("order.created"))

    def times_sent():
        return [each.id for each in world.receiver.deliveries].count(event["id"])

    before = times_sent()
    await submit(http, f"{path}/replay", hours=1)
    await eventually(lambda: times_sent() > before)


@pytest.mark.parametrize(
    ("path", "status", "says"),
    [
        ("no/such/page", 404, "no such page"),
        ("orders/ord_0/more", 404, "no such page"),
        ("webhooks/staff", 404, "no such page"),
        ("providers/gps/pause", 404, "no such page"),
        ("static/console.css/more", 404, "no such page"),
        pytest.param("static/" + "x" * 300, 404, "no such page", id="static/long"),
        ("orders/%00é", 404, "no such order"),
        ("orders?status=lost", 422, "status: "),
        ("orders?cursor=x", 422, "cursor: "),
        ("orders?find=x", 400, "Search again"),
        ("orders?status=%ff", 400, "cannot be read"),
        ("review/x", 404, "no such case"),
        ("webhooks/x/hr", 404, "no such programme"),
        ("catalogue?min_price=cheap", 422, "min_price: "),
        ("catalogue?cursor=x", 422, "cursor: "),
        ("catalogue?search=zzzzzz", 200, "No product matches"),
        ("catalogue/staff/x", 404, "no such product"),
        ("?minutes=0", 422, "minutes: "),
    ],
)
async def test_a_wrong_address_gets_a_page_that_says_why(http, path, status, says):
    reply = await http.get(f"/console/{path}")

    assert reply.headers["content-type"].startswith("text/html")
    assert (reply.status_code, says in reply.text) == (status, True)


async def test_an_empty_gateway_says_what_to_do_on_every_page(store_settings):
    empty = {
        "": "No providers yet",
        "/orders": "No orders yet",
        "/review": "Nothing needs a decision",
        "/webhooks": "No webhook endpoints",
        "/catalogue": "No programmes yet",
    }
    async with running_gateway(OPERATORS, store_settings) as running:
        http = await signed_in(running)
        for path, says in empty.items():
            assert says in (await http.get(f"/console{path}")).text


async def test_a_store_that_is_down_gets_a_page_and_the_session_outlasts_it(tmp_path):
    with Server(tmp_path) as server:
        async with running_gateway(OPERATORS, server.settings()) as running:
            http = await signed_in(running)
            server.kill()
            reply = await http.get("/console")
            assert (reply.status_code, "The store is not answering" in reply.text) == (503, True)
            assert (await http.get("/console/static/console.css")).status_code == 200
            server.start()
            await once_it_says(http, "orders", "No orders yet")


def test_the_wheel_holds_the_templates_and_the_static_files(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    files = [
        *ROOT.glob("gateway/web/console/templates/*"),
        *ROOT.glob("gateway/web/console/static/*"),
    ]

    with zipfile.ZipFile(wheel) as archive:
        assert files
        assert {str(file.relative_to(ROOT)) for file in files} <= set(archive.namelist())


async def test_an_unknown_redeem_shows_its_balance_events_but_not_its_code(shared, http):
    [code] = [each["value"] for each in await shared.codes(await shared.place(treat("giftpro")))]
    await shared.control["giftpro"].fault("drop_after", "redeem_code")
    operation = (await shared.post("codes/redeem", {"code": code, "amount": gbp("4")})).json()
    path = f"review/{operation['results'][0]['id']}"

    assert code not in await once_it_says(http, path, "leaving 6.00 GBP")
    assert code not in await once_it_says(http, "review", "redeem 4.00 GBP")
    await submit(http, path, action="confirm", attempts=1, reason="The balance fell")
    decided = await shared.api.get(f"{STAFF}/operations/{operation['id']}")
    assert decided.json()["status"] == "succeeded"


async def test_an_order_that_is_part_cancelled_shows_its_net_total_in_the_list(world):
    order = await world.place(treat("giftpro", quantity=3))
    await world.control["giftpro"].set_status(placed_as(order), "Void", item=0)
    await world.until(order, net_total=gbp("20.00"))
    http = await signed_in(world.running)
    assert "20.00 GBP net" in (await http.get("/console/orders")).text
    assert order["items"][0]["product"] in (await http.get(f"/console/orders/{order['id']}")).text


async def test_a_case_for_a_bill_shows_both_amounts(world):
    order = await world.place(treat("gps"))
    await world.control["gps"].set_status(placed_as(order), fields={"price": "450"})
    await world.until(order, needs_review=True)
    http = await signed_in(world.running)
    page = (await http.get(f"/console/review/{order['fulfilments'][0]['id']}")).text
    assert "well above what was quoted" in page
    assert "<dt>Quoted cost</dt><dd>10.00 GBP</dd>" in page
    assert "<dt>Billed</dt><dd>450.00 GBP</dd>" in page


async def test_an_order_that_looks_like_ours_is_offered_and_can_be_linked(world):
    http, gps = await signed_in(world.running), world.control["gps"]
    await gps.fault("late_commit", "create_order", seconds=0)
    await gps.fault("error_before", "list_orders", probability=1)
    order = await world.place(treat("gps"), status=202)
    [theirs] = await eventually(gps.ledger)
    await gps.set_status(theirs["id"], hide_reference=True)
    await gps.clear_faults()
    path = f"review/{order['fulfilments'][0]['id']}"

    assert str(theirs["id"]) in await once_it_says(http, path, "Only looks like ours")
    await submit(
        http, path, action="link", attempts=1, reason="Ours", provider_order_id=theirs["id"]
    )
    await gps.finish()
    await once_it_says(http, f"orders/{order['id']}", "Linked to a provider order")
    assert placed_as(await world.until(order, status="fulfilled")) == str(theirs["id"])


async def test_an_order_that_no_longer_looks_like_ours_can_be_linked_again(world):
    http, order = await signed_in(world.running), await world.place(treat("giftpro"))
    id, path = placed_as(order), f"review/{order['fulfilments'][0]['id']}"
    await world.control["giftpro"].set_status(id, fields={"paymentReferenceID": "till-9"})
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")

    assert f'value="{id}"' in await once_it_says(http, path, "This one is ours")
    await submit(
        http, path, action="link", attempts=1, reason="Ours", provider_order_id=id, force="true"
    )
    await world.until(order, needs_review=False)
    audit = (await world.admin.get("/v1/admin/audit", params={"action": "decision"})).json()
    assert [(x["detail"], x["order_id"]) for x in audit["data"]] == [("link", order["id"])]


async def test_the_catalogue_tells_apart_the_sizes_that_are_each_a_product(http):
    page = (await http.get("/console/catalogue?search=tshirt")).text

    assert page.count("<bdi>Team T-shirt</bdi>") == 3
    assert all(f"<bdi>{size}</bdi>" in page for size in ("Small", "Medium", "Large"))
