import asyncio
import json

import pytest

from tests.support.waiting import eventually
from tests.support.world import (
    CUSTOMER,
    PROVIDERS,
    SALES,
    STAFF,
    basket,
    faults,
    gbp,
    item,
    placed_as,
    treat,
)


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_an_order_is_placed_followed_and_announced(world, provider):
    order = await world.place(treat(provider), reference="award-1")
    (entry,) = await world.control[provider].ledger()
    assert (str(entry["id"]), entry["reference"]) == (
        placed_as(order),
        order["fulfilments"][0]["id"],
    )
    assert entry["reference"].isalnum()

    await world.control[provider].finish(placed_as(order))
    done = await world.until(
        order,
        lambda o: o["status"] in ("fulfilled", "delivered") and o["items"][0]["codes"] != "pending",
    )
    await eventually(
        lambda: len(world.receiver.events()) >= done["version"] and announced(world, done)
    )
    events = announced(world, done)
    assert [event["data"]["version"] for event in events] == list(range(1, done["version"] + 1))
    assert [event["type"] for event in events[:2]] == ["order.created", "order.updated"]
    assert (events[-1]["data"]["status"], events[-1]["data"]["reference"]) == (
        done["status"],
        "award-1",
    )

    codes = await world.codes(order)
    assert bool(codes) == (provider != "gps")
    assert done["items"][0]["codes"] == ("ready" if codes else "sent_by_provider")
    assert not any(code["value"] in json.dumps([done, events]) for code in codes)


def announced(world, order):
    events = [event for event in world.receiver.events() if event["data"].get("id") == order["id"]]
    events.sort(key=lambda event: event["data"]["version"])
    return events if len(events) == order["version"] else None


async def test_a_basket_is_split_into_one_fulfilment_for_each_provider_order(world):
    order = await world.place(
        item("gps", "SCARF"),
        treat("giftpro"),
        item("gps", "HEADPHONES"),
        item("giftpro", "6", quantity=2),
        treat("giftpro", value=gbp("20")),
    )
    ids = [fulfilment["id"] for fulfilment in order["fulfilments"]]
    assert [ids.index(each["fulfilment_id"]) for each in order["items"]] == [0, 1, 2, 1, 3]
    assert await world.bought() == {"gps": 2, "giftpro": 2}
    owners = [code["item_id"] for code in await world.codes(order)]
    assert [owners.count(each["id"]) for each in order["items"]] == [0, 1, 0, 2, 1]


async def test_a_refusal_is_a_failed_order_with_its_reason(world):
    await world.control["gps"].fault("refuse", "create_order")
    order = await world.place(treat("gps"), treat("giftpro"))
    refused = order["fulfilments"][0]
    assert (refused["status"], order["items"][0]["codes"]) == ("failed", "none")
    assert refused["reason"]["code"]
    await world.until(order, status="partially_fulfilled")


async def test_respond_async_answers_before_the_provider_does(world):
    await world.control["gps"].fault("latency", "create_order", seconds=0.3)
    reply = await world.post("orders", basket(treat("gps")), Prefer="respond-async")
    assert (reply.status_code, reply.json()["status"]) == (202, "queued")
    assert reply.headers["Location"] == f"{STAFF}/orders/{reply.json()['id']}"
    await world.until(reply.json(), status="accepted")


async def test_one_key_buys_once_however_many_callers_race(world):
    body = basket(treat("giftpro"))
    replies = await asyncio.gather(*(world.post("orders", body, key="same") for _ in range(30)))
    assert sorted(reply.status_code for reply in replies) == [200] * 29 + [201]
    assert len({reply.json()["id"] for reply in replies}) == 1
    assert sum("Idempotent-Replayed" in reply.headers for reply in replies) == 29
    assert await world.bought() == {"giftpro": 1}


async def test_spelling_spacing_and_key_order_do_not_make_another_request(world):
    first = await world.place(treat("giftpro"), key="k1", recipient={"country": "GB"})
    respelt = {
        "items": [
            {"value": {"currency": "gbp", "amount": 10}, "quantity": "1", **item("giftpro", "8")}
        ],
        "reference": "",
        "recipient": {"country": " uk "},
        "customer": {**CUSTOMER, "phone": "+44 (0)20 7946 0000"},
    }
    content = b"\xef\xbb\xbf" + json.dumps(respelt, indent=3).encode()
    headers = {"Idempotency-Key": '"k1"'}
    reply = await world.api.post(f"{STAFF}/orders", content=content, headers=headers)
    assert (reply.status_code, reply.json()["id"]) == (200, first["id"])


@pytest.mark.parametrize("other", [treat("gps", quantity=2), {"variant": "var_nothing"}])
async def test_a_key_reused_for_another_request_names_the_first_order(world, other):
    first = await world.place(treat("gps"), key="k1")
    problem = await world.place(other, key="k1", status=422)
    assert problem["code"] == "idempotency_key_reused"
    assert first["id"] in problem["detail"]


async def test_a_retry_replays_after_a_delisting_and_past_a_limit(world):
    first = await world.place(treat("gps"), key="k1")
    await world.reconfigure(programmes={"staff": {"limits": {"per_day": 1}}})
    assert (await world.place(treat("gps"), key="k1", status=200))["id"] == first["id"]
    await world.control["gps"].remove_product("CAFE10")
    await world.gateway.catalogues.refresh("gps")
    assert (await world.place(treat("gps"), key="k1", status=200))["id"] == first["id"]


async def test_keys_and_orders_belong_to_their_programme(world):
    ours = await world.place(treat("giftpro"), key="k1")
    theirs = await world.other.post(
        f"{SALES}/orders", json=basket(treat("giftpro")), headers={"Idempotency-Key": "k1"}
    )
    assert theirs.status_code == 201
    for path in (f"{SALES}/orders/{ours['id']}", f"{SALES}/orders/{ours['id']}/codes"):
        assert (await world.other.get(path)).status_code == 404


async def test_an_order_needs_a_key(world):
    reply = await world.api.post(f"{STAFF}/orders", json=basket(treat("gps")))
    assert (reply.status_code, reply.json()["code"]) == (400, "idempotency_key_required")


async def test_a_renumbered_product_is_ordered_by_its_new_id(world):
    await world.admin.post("/v1/admin/connections/gps/pause", json={"reason": "Test"})
    order = await world.place(item("gps", "HEADPHONES"), status=202)
    document = await world.control["gps"].product("HEADPHONES")
    await world.control["gps"].remove_product("HEADPHONES")
    await world.control["gps"].add_product({**document, "id": 9101})
    await world.gateway.catalogues.refresh("gps")
    await world.admin.post("/v1/admin/connections/gps/resume")
    await world.until(order, status="accepted")


async def listed(world, **query):
    ids, cursor = [], None
    while True:
        params = query | ({"cursor": cursor} if cursor else {})
        page = (await world.api.get(f"{STAFF}/orders", params=params)).json()
        ids += [order["id"] for order in page["data"]]
        if (cursor := page["next_cursor"]) is None:
            return ids


async def test_lists_filter_and_page_newest_first(world):
    orders = []
    for number in range(7):
        customer = {**CUSTOMER, "id": f"e {number % 2}*"}
        orders.append(
            await world.place(treat("gps"), customer=customer, reference=f"r{number % 3}")
        )
    for order in orders:  # the first poll brings the provider's comment, which is a change too
        await world.until(order, lambda order: order["history"][-1]["type"] == "notice")
    await world.control["gps"].finish(placed_as(orders[2]))
    done = await world.until(orders[2], status="fulfilled")

    def ids(*numbers):
        return [orders[number]["id"] for number in numbers]

    assert await listed(world, limit=2) == ids(6, 5, 4, 3, 2, 1, 0)
    assert await listed(world, limit=2, status="accepted") == ids(6, 5, 4, 3, 1, 0)
    assert await listed(world, limit=1, customer="e 0*", status="accepted") == ids(6, 4, 0)
    assert await listed(world, limit=1, customer="e 0*", reference="r0") == ids(6, 0)
    assert await listed(world, updated_since=done["updated_at"]) == ids(2)
    assert (await listed(world, limit=3, updated_since="2020-01-01"))[-1:] == ids(2)
    assert await listed(world, needs_review=True) == []
    assert len(await listed(world, needs_review=False)) == 7


@pytest.mark.parametrize(
    ("query", "field"), [("cursor=zzz", "cursor"), ("staus=failed", "staus"), ("limit=0", "limit")]
)
async def test_a_bad_list_query_is_refused_by_name(world, query, field):
    assert list(faults(await world.api.get(f"{STAFF}/orders?{query}"))) == [field]


async def test_programmes_show_what_their_providers_support(world):
    (programme,) = (await world.api.get("/v1/programmes")).json()["data"]
    can_cancel = {each["name"] for each in programme["providers"] if "cancel" in each["features"]}
    assert (programme["id"], can_cancel) == ("staff", {"rewardops", "giftpro"})
    assert "cancel" not in programme["features"]
    assert not any("change_list" in each["features"] for each in programme["providers"])
