import csv
import io
import json

import pytest

from gateway.ledger.idempotency import fingerprint
from schemas.reading import read
from schemas.requests import OrderRequest
from tests.support.world import ADDRESS, STAFF, basket, faults, gbp, placed_as, treat


async def events_of(world):
    events = await world.gateway.events.read("staff", limit=100)
    return [json.loads(event.data) for event in events if event.type.startswith("order.")]


async def test_each_unit_that_is_cancelled_shows_and_makes_an_event(world):
    await world.reconfigure(programmes={"staff": {"markup": "0.04%", "points": 10}})
    order = await world.place(treat("giftpro", quantity=3))
    assert (order["total"], order["points"]) == (gbp("30.01"), 300)
    assert order["items"][0]["product"].startswith("prd_")

    for unit, (amount, points) in enumerate([("20.01", 200), ("10.00", 100), ("0.00", 0)]):
        await world.control["giftpro"].set_status(placed_as(order), "Void", item=unit)
        shown = await world.until(order, net_total=gbp(amount))
        for each in (shown, (await events_of(world))[-1]):
            (line,) = each["items"]
            assert (each["total"], each["net_points"]) == (gbp("30.01"), points)
            assert (line["void_quantity"], line["net_total"]) == (unit + 1, gbp(amount))
        exported = await world.admin.get("/v1/admin/export", params={"format": "csv"})
        (row,) = csv.DictReader(io.StringIO(exported.text))
        assert (row["total"], row["net_total"], row["net_points"]) == ("30.01", amount, str(points))
        assert row["products"] == line["product"]


async def test_a_callers_points_count_in_the_order_whatever_the_provider(world):
    await world.reconfigure(programmes={"staff": {"points": 100}})
    items = treat("rewardops", points=700), treat("giftpro", points=5), treat("giftpro")
    quote, order = (await world.quote(*items)).json(), await world.place(*items)
    for each in (quote, order):
        assert [line["points"] for line in each["items"]] == [700, 5, 1000]
        assert each["points"] == 1705


async def test_a_void_code_is_marked_and_comes_last(world):
    order = await world.place(treat("giftpro", quantity=2))
    first, second = await world.codes(order)
    await world.control["giftpro"].set_status(placed_as(order), "Void", item=0)
    await world.until(order, net_total=gbp("10.00"))
    assert await world.codes(order) == [second, first | {"status": "void"}]


async def test_a_code_is_replaced_by_a_successor_and_not_by_its_absence(world):
    order, control = await world.place(treat("rewardops")), world.control["rewardops"]
    await control.finish(placed_as(order))

    async def codes_after(*values):
        codes = [{"label": "Code", "value": value} for value in values]
        await control.set_status(placed_as(order), assets={"codes": codes})
        versioned = await world.gateway.orders.repository.get("staff", order["id"])
        await world.gateway.orders.tracker.refresh(
            versioned, versioned.record.parts[0], world.gateway.connections["rewardops"]
        )
        return [(c["value"], c["status"]) for c in await world.codes(order) if c["type"] == "code"]

    old = next(code["value"] for code in await world.codes(order) if code["type"] == "code")
    assert await codes_after() == [(old, "valid")]
    assert await codes_after("NEW-CODE") == [("NEW-CODE", "valid"), (old, "replaced")]


async def test_metadata_is_kept_and_stays_out_of_events(world):
    order = await world.place(treat("gps"), metadata={"cost_centre": "North-7", "campaign": ""})
    assert order["metadata"] == {"cost_centre": "North-7"}
    assert "North-7" not in json.dumps(await events_of(world))


@pytest.mark.parametrize(
    ("metadata", "field"),
    [
        ({f"k{n}": "v" for n in range(11)}, "metadata"),
        ({"cost centre": "v"}, "metadata.cost centre"),
        ({"total": "v"}, "metadata.total"),
        ({"k": "v" * 201}, "metadata.k"),
    ],
)
async def test_metadata_is_bounded(world, metadata, field):
    assert field in faults(await world.post("orders", basket(treat("gps"), metadata=metadata)))


async def test_no_metadata_leaves_a_fingerprint_as_it_was(store):
    written = {"items": [{"reward": "treat"}]}
    for request in (written, written | {"metadata": {}}, written | {"metadata": {"k": ""}}):
        as_read = read(request, OrderRequest)
        assert fingerprint(store.encryptor, as_read) == fingerprint(store.encryptor, written)


async def test_lists_filter_by_creation_provider_and_recipient(world):
    first = await world.place(treat("gps"))
    to = {"address": ADDRESS, "email": "Other@example.com"}
    second = await world.place(treat("giftpro"), recipient=to)
    third = await world.place(treat("gps"))

    async def listed(**query):
        page = (await world.api.get(f"{STAFF}/orders", params=query)).json()
        return [order["id"] for order in page["data"]]

    assert await listed(provider="gps") == [third["id"], first["id"]]
    assert await listed(recipient_email="other@example.com") == [second["id"]]
    assert await listed(created_since=second["created_at"]) == [third["id"], second["id"]]
    assert await listed(created_before=second["created_at"]) == [first["id"]]
