"""RewardOps' quirks. Every payload here is made up."""

import asyncio
from decimal import Decimal

import pytest
from msgspec.structs import replace

from providers.contract import listings_of, place
from providers.decoding import decode, parse
from providers.errors import NotSent, ReadFailed, Refused, TokenExpired
from providers.orders import Concern, Search
from providers.rewardops import bodies, catalogue, mapping, wire
from providers.rewardops.filters import ItemFilter
from providers.rewardops.settings import RewardOpsSettings
from schemas import reading, supplier
from schemas.catalogue import ValueRange
from schemas.lifecycle import PaymentStatus, Status
from tests.providers.helpers import choices, money_of, now, order_of, outcome_of, read, send


@pytest.fixture
def kind():
    return "rewardops"


def error(detail):
    return {"status": "error", "result": {"error": {"code": 400, "detail": detail}}}


def seen_as(status="PENDING", reason=None, part=None, item=None, **fields):
    state = {"status": status, "status_reason": reason}
    items = [{"supplier_item_id": 1, "fulfillment": state} | (item or {})]
    order = {"id": "a1", "status": "PENDING", "payment_status": "PAID"} | fields
    return mapping.order(order | {"suppliers": [{"items": items} | (part or {})]})


def settings_with(**settings):
    account = {"client_id": "id", "client_secret": "secret", "program_id": 1}
    table = {"kind": "rewardops", "base_url": "https://ro.example.com"}
    return reading.read(table | account | settings, RewardOpsSettings)


def priced(regular, sale=None, **more):
    return {"pricing": {"USD": {"regular_price": regular, "sale_price": sale}, **more}}


def listed(*supplied, settings=None, **fields):
    entries = [{"id": at, "order_token": "t"} | each for at, each in enumerate(supplied)]
    item = {"id": 1, "name": "Fan", "supplier_items": entries} | fields
    return catalogue.listing("ro", decode(item, wire.Item), settings_with(**settings or {}))


@pytest.mark.parametrize(
    ("word", "reason", "payment", "status"),
    [
        ("pending", "backorder", "preflight", "accepted"),
        ("pending", None, "pending", "accepted"),
        ("processing", "order_dispatched", "paid", "processing"),
        ("sent", None, "paid", "fulfilled"),
        ("delivered", None, "paid", "delivered"),
        ("canceled", None, "paid", "cancelled"),
        ("cancelled", "fraud", "paid", "cancelled"),
        ("returned", "damaged", "paid", "returned"),
        ("rejected", None, "paid", "failed"),
        ("failed", None, "paid", "failed"),
        ("processing", "cancel requested", "paid", "cancel_requested"),
        ("returned", "return_initiated", "paid", "return_requested"),
        ("delivered", "return initiated", "refunded", "refunded"),
        ("sent", None, "cancelled", "cancelled"),
        ("sent", None, "rejected", "failed"),
        ("pending", None, "failed", "failed"),
    ],
)
def test_every_status_is_mapped(word, reason, payment, status):
    for case in (str.lower, str.upper):
        seen = seen_as(case(word), reason, payment_status=case(payment))
        assert (seen.lines[0].status, seen.concerns) == (status, [])


@pytest.mark.parametrize(
    ("fields", "status", "concerns"),
    [
        ({"status": "PARTIAL"}, "accepted", []),
        ({"status": "STOPPED"}, "accepted", [Concern.STOPPED]),
        ({"status": "inactive"}, "accepted", [Concern.STOPPED]),
        ({"status": "frozen"}, None, [Concern.UNFAMILIAR_STATUS]),
        ({"payment_status": "disputed"}, None, [Concern.UNFAMILIAR_STATUS]),
    ],
)
def test_the_orders_own_status_only_raises_concerns(fields, status, concerns):
    items = [{"fulfillment": {"status": "PENDING"}}]
    seen = mapping.order({"id": 1, "supplier": {"items": items}} | fields)
    assert (seen.lines[0].status, seen.concerns) == (status, concerns)


def test_a_failure_has_our_code():
    assert seen_as("FAILED", "insufficent_balance").reason.code == "insufficient_balance"
    assert not seen_as("FAILED", "insufficent_balance").out_of_funds
    assert seen_as("CANCELLED", "insufficient_escrow").out_of_funds


def test_the_bill_is_known_only_when_all_of_it_is_stated():
    part = {
        "program_cost": {"USD": {"currency_id": "1", "shipping": "2.004", "adjustments_total": -1}}
    }
    item = {"program_cost": {"USD": {"item": "10.00", "tax": "0.804"}}}
    assert seen_as(part=part, item=item).cost == money_of("11.81", "USD")
    assert seen_as(part=part).cost is seen_as(item=item).cost is None
    assert seen_as(part=part, item={"program_cost": {"CAD": {"item": 1}}}).cost is None


def test_events_become_notes_and_assets_keep_their_kind():
    fee = {"type": "FEE", "description": "Restocking", "amount": {"USD": "2.0"}}
    assets = {
        "codes": [{"label": "Shopping code", "value": 123}, {"label": "Pin Code", "value": "0042"}],
        "links": [{"value": "https://example.com/c"}, {"value": "javascript:x()"}],
        "images": [{"value": "https://example.com/c.png"}],
    }
    seen = seen_as(part={"order_events": [fee, fee]}, item={"assets": assets})
    assert [(note.type, note.amount) for note in seen.notes] == [("fee", money_of(2, "USD"))] * 2
    assert len({note.key for note in seen.notes}) == 2
    assert [asset.type for asset in seen.lines[0].assets] == ["code", "pin", "link", "image"]


def test_both_price_layouts_are_read_and_an_unknown_currency_is_left_out():
    fan = listed(
        {"pricing": {"JPY": {"regular_price": "900.4", "sale_price": "999"}, "tax_eligible": True}},
        {"prices": {"regular_price": {"kwd": "3"}, "sale_price": {"kwd": "2.5"}}},
        {"pricing": {"XRO-PTS": {"regular_price": "100"}}},
    )
    assert [str(variant.price) for variant in fan.product.variants] == ["900 JPY", "2.500 KWD"]
    with pytest.raises(ValueError, match="nothing to order: no usable price"):
        listed({"pricing": {"ZZZ": {"regular_price": "1"}}})


@pytest.mark.parametrize(
    ("fields", "attributes"),
    [
        (
            {
                "properties": [{"name": "Depth", "value": 8}, {"key": "corded", "value": False}, 7],
                "specifications": '{"depth": "9", "Speeds": [1, 2], "Watts": 4.5, "Odd": {"a": 1}}',
            },
            [("Depth", "8"), ("corded", "No"), ("Speeds", "1, 2"), ("Watts", "4.5")],
        ),
        ({"specifications": "<p>Three blades</p>"}, [("Specifications", "Three blades")]),
        ({"specifications": '{"Cut": "sho'}, []),
        (
            {"properties": "none", "variant_properties": 3, "model": [1], "industry_id": {"a": 1}},
            [],
        ),
    ],
)
def test_details_are_read_as_far_as_they_can_be_and_never_hide_the_item(fields, attributes):
    fan = listed({"pricing": {"USD": {"regular_price": "4"}}}, **fields).product
    assert [(each.name, each.value) for each in fan.attributes] == attributes
    assert (fan.model, fan.barcode, fan.variants[0].name) == (None, None, "Fan")


def test_a_card_of_a_chosen_value_shows_no_price_of_any_kind():
    pricing = {"USD": {"regular_price": "5", "sale_price": "4.6"}}
    [card] = listed({"pricing": pricing, "retail_value": {"min_value": 5}}).product.variants
    assert card.price is card.regular_price is card.sale_price is None


def test_an_unreadable_supplier_item_leaves_the_others_on_sale():
    fan = listed(priced(4) | {"order_token": None}, priced(4))
    assert [variant.sku for variant in fan.product.variants] == ["1"]


def test_geography_goes_down_to_regions_and_only_extra_shipping_is_charged():
    terms = {
        "geo_targetting": {"include": ["US", "ca-on", "UK"], "exclude": ["US-AK"]},
        "shipping_estimate": {"USD": "4"},
        "shipping_included": True,
        "handling_estimate": {"USD": "1.5"},
    }
    fan = listed({"pricing": {"USD": {"regular_price": 1}}, "fulfillment": terms})
    (offer,) = fan.offers
    assert (list(offer.shipping), offer.excluded) == (["US", "CA-ON", "GB"], ["US-AK"])
    assert (fan.product.countries, offer.shipping["US"].charge) == (
        ["CA", "GB", "US"],
        Decimal("1.5"),
    )


@pytest.mark.parametrize(
    ("settings", "queries"),
    [
        ({}, [""]),
        ({"ids": [1, 2]}, ["ID==1|ID==2"]),
        ({"brands": ['A&B "1\\"']}, [r'LABEL(Brand)=="A&B \"1\\\""']),
        ({"min_price": {"amount": "10.99", "currency": "USD"}}, ["REGULAR_PRICE>=1099"]),
        ({"max_sale_price": {"amount": 500, "currency": "JPY"}}, ["SALE_PRICE<=500"]),
        (
            {"categories": ["A", "B"], "subcategories": False, "properties": {"size": "S"}},
            [f'CATEGORY("{code}")==false&PROPERTY("size")=="S"' for code in "AB"],
        ),
    ],
)
def test_filters_are_quoted_in_minor_units_and_never_mix_and_with_or(settings, queries):
    assert reading.read(settings, ItemFilter).queries() == queries


async def test_settings_narrow_and_translate_the_catalogue(adapter, configured):
    whole = await listings_of(adapter)
    brands = sorted({listing.product.brand for listing in whole if listing.product.brand})[:2]
    floor = {"amount": 0, "currency": "USD"}
    branded = await listings_of(await configured(filter={"brands": brands, "min_price": floor}))
    assert {listing.product.brand for listing in branded} == set(brands)
    assert {x.product.kind for x in await listings_of(await configured(segment_id=1))} == {
        "voucher"
    }
    french = await listings_of(await configured(language="fr", page_size=7))
    assert [x.product.id for x in french] == [x.product.id for x in whole]
    assert [x.product.name for x in french] != [x.product.name for x in whole]


async def test_the_bulk_call_brings_only_changes(adapter, simulator):
    since = now()
    await simulator.edit_product(304, name="Renamed")
    batches = [batch async for batch in adapter.fetch_catalogue_changes(since)]
    assert [x.product.name for batch in batches for x in batch.listings] == ["Renamed"]


@pytest.mark.parametrize("fault", ["empty_page", "repeat_page"])
async def test_a_broken_page_fails_the_whole_catalogue(configured, simulator, fault):
    await simulator.fault(fault, "list_products", skip=1)
    with pytest.raises(ReadFailed):
        await listings_of(await configured(page_size=10))


async def test_calls_share_one_token_and_a_stale_rejection_keeps_the_new_one(adapter, simulator):
    await asyncio.gather(*(adapter.check() for _ in range(10)))
    assert await simulator.calls("token") == 1
    stale = await adapter.prepare_order(await order_of(adapter, "3011"))
    await simulator.fault("expire_token", "list_products")
    await adapter.check()
    with pytest.raises(TokenExpired):
        await adapter.http.send(stale)
    await adapter.check()
    assert await simulator.calls("token") == 2


async def test_a_token_is_renewed_before_it_expires(adapter, simulator, monkeypatch):
    monkeypatch.setattr("providers.rewardops.oauth.RENEW_AFTER", 0)
    await adapter.check()
    await adapter.check()
    assert (await simulator.calls("token"), await simulator.calls("list_products")) == (2, 2)


async def test_only_the_vendors_error_document_is_a_refusal(adapter):
    write = await adapter.prepare_order(await order_of(adapter, "3011"))
    for status, body, expected in [
        (400, error("quantity is not of type integer"), "invalid_order"),
        (422, error("That item is out of stock"), "product_unavailable"),
        (403, error("Bad token"), "credentials_rejected"),
        (422, error("program_order_id has already been taken"), "unknown"),
        (409, error("Conflict"), "unknown"),
        (200, error("quantity is not of type integer"), "unknown"),
    ]:
        assert outcome_of(write, status, body) == expected, body
    for result in ({"order": {"id": "9", "suppliers": 1}}, {"id": 9}):
        placed = outcome_of(write, 200, {"result": result})
        assert (placed.id, placed.partial) == ("9", True)


async def test_member_spend_is_the_lines_total_or_its_points(adapter, configured):
    placement = await order_of(adapter, "3011", 2)
    placement = replace(placement, lines=[replace(placement.lines[0], points=900)])
    for each, spend in (
        (adapter, {"currency_code": "GBP", "amount": str(placement.lines[0].total.amount)}),
        (await configured(points_code="xro-pts"), {"currency_code": "XRO-PTS", "amount": "900"}),
    ):
        (item,) = parse((await each.prepare_order(placement)).request.content)["items"]
        assert item["member_spend"] == [spend]


async def test_a_stale_order_token_can_be_read_afresh(configured):
    adapter = await configured(reread_items=True)
    placement = await order_of(adapter, "3011")
    line = replace(placement.lines[0], handle={"item_id": "301", "order_token": "stale"})
    assert (await place(adapter, replace(placement, lines=[line]))).lines[0].sku == "3011"


async def test_a_search_falls_back_on_our_reference_and_checks_the_reply(adapter, simulator):
    placement = await order_of(adapter, "3011")
    placed = await place(adapter, placement)
    await simulator.fault("refuse", "list_orders", times=5)
    mistakable = replace(placement, reference=placed.id)
    found = await adapter.find_orders([Search(placement, now()), Search(mistakable, now())])
    assert [order.id for order in found[placement.reference].matches] == [placed.id]
    assert found[placed.id].matches == []
    assert not any(finding.complete for finding in found.values())


async def test_a_search_that_fails_is_told_from_one_that_finds_nothing(adapter, simulator):
    placement = await order_of(adapter, "3011")
    searches = [
        Search(replace(placement, reference=x, customer=replace(placement.customer, id=x)), now())
        for x in ("first", "second")
    ]
    await simulator.fault("refuse", "get_order")
    found = await adapter.find_orders(searches)
    assert {(x.complete, x.failed) for x in found.values()} == {(True, False), (False, True)}


async def test_notes_alone_never_mark_an_order_paid(adapter):
    unpaid = await order_of(adapter, "3011", payment_status=PaymentStatus.PENDING)
    placed = await place(adapter, unpaid)
    for status, held in ((None, "pending"), (PaymentStatus.PAID, "paid")):
        await send(adapter, adapter.prepare_payment(placed.id, status=status, notes="Checked"))
        assert (await read(adapter, placed)).payment_status == held


async def test_a_second_refund_is_refused_before_it_is_sent(adapter, simulator):
    placed = await place(adapter, await order_of(adapter, "3041"))
    await send(adapter, adapter.prepare_cancel(placed.id, reason="A & B", release_codes=False))
    with pytest.raises(Refused, match="already refunded"):
        await adapter.prepare_cancel(placed.id, reason="Again", release_codes=False)
    assert await simulator.calls("refund_order") == 1


async def test_a_supplier_moves_each_item_and_can_resume(adapter):
    placed = await place(adapter, await order_of(adapter, "3041", 2))
    dispatch = supplier.DispatchRequest(
        dispatched_at=now(), tracking=supplier.Shipment(number="T1")
    )
    with pytest.raises(Refused, match="no item that is processing"):
        await adapter.prepare_dispatch(placed.id, dispatch)
    first, _ = await adapter.prepare_accept(placed.id)
    await adapter.http.send(first)
    assert len(await send(adapter, adapter.prepare_accept(placed.id))) == 1
    await send(adapter, adapter.prepare_dispatch(placed.id, dispatch))
    rejected = await place(adapter, await order_of(adapter, "3041"))
    await send(adapter, adapter.prepare_reject(rejected.id, supplier.RejectRequest(reason="Gone")))
    page = await adapter.list_supplier_orders(supplier.SupplierOrderQuery(limit=1))
    last = await adapter.list_supplier_orders(
        supplier.SupplierOrderQuery(limit=1, cursor=page.next_cursor)
    )
    assert [order.status for order in page.data + last.data] == [Status.FAILED, Status.FULFILLED]
    assert [item.tracking.number for item in last.data[0].items] == ["T1", "T1"]
    assert last.next_cursor is await adapter.read_supplier_order("nosuch") is None


async def test_a_supplier_makes_an_order_with_every_asset_type_and_reason(adapter, simulator):
    sold = supplier.SoldItem(
        name="Tour", member_paid=money_of("30.00", "USD"), cost=money_of("25.00", "USD")
    )
    member = supplier.Member(id="m1", name="Test Member")
    sale = supplier.SupplierOrderRequest(
        catalogue_token="offsite-catalog-61", member=member, items=[sold]
    )
    order = await send(adapter, adapter.prepare_supplier_order(sale))
    ids = order.id, order.items[0].id
    for each in supplier.AssetType:
        asset = supplier.AssetRequest(type=each, label="Ticket", value="https://example.com/t")
        await send(adapter, adapter.prepare_asset(*ids, asset))
    for reason in supplier.StatusReason:
        update = supplier.ItemUpdate(status="processing", reason=reason)
        await send(adapter, adapter.prepare_item_update(*ids, update))
    discount = supplier.Adjustment(amount=Decimal("-2.50"))
    update = supplier.ItemUpdate(status="delivered", adjustment=discount)
    await send(adapter, adapter.prepare_item_update(*ids, update))
    assert len(await simulator.actions("asset")) == len(supplier.AssetType)
    assert (await adapter.read_supplier_order(order.id)).status is Status.DELIVERED


async def test_a_sale_in_points_needs_the_programs_code_for_them(adapter, configured):
    tour = {"name": "Tour", "cost": {"amount": "25", "currency": "USD"}}
    written = {
        "catalogue_token": "offsite-catalog-61",
        "member": {"id": "m1", "name": "Test Member"},
        "items": [tour | {"points": 300}, tour | {"points": 45}],
    }
    sale = reading.read(written, supplier.SupplierOrderRequest)
    with pytest.raises(reading.Invalid, match="points_code"):
        await adapter.prepare_supplier_order(sale)
    with_points = await configured(points_code="XRO-PTS")
    body = parse((await with_points.prepare_supplier_order(sale)).request.content)
    paid = [each["member_paid"] for each in (body, *body["items"])]
    assert paid == [{"XRO-PTS": "345"}, {"XRO-PTS": "300"}, {"XRO-PTS": "45"}]
    for items in ([tour], [tour | {"points": 1}, tour | {"member_paid": tour["cost"]}]):
        with pytest.raises(reading.Invalid, match="points"):
            reading.read(written | {"items": items}, supplier.SupplierOrderRequest)


def test_an_adjustment_that_may_be_in_thousands_is_refused():
    assert reading.read({"amount": "-1.2500"}, supplier.Adjustment).amount == Decimal("-1.25")
    with pytest.raises(reading.Invalid, match="amount: is ambiguous"):
        reading.read({"amount": "-1.250"}, supplier.Adjustment)


async def test_only_gift_cards_promise_a_code_and_some_take_a_chosen_value(adapter):
    offered = await choices(adapter)
    assert [offered[sku][1].codes for sku in ("3011", "3041")] == ["pending", "none"]
    bounds = offered["3021"][0].value_range
    assert (bounds.min, bounds.max) == (money_of(5, "USD"), money_of(500, "USD"))
    assert offered["3031"][0].face_value == money_of(25, "USD")


@pytest.mark.parametrize(
    ("body", "outcome"), [("", None), ({"status": "OK"}, None), ({}, "unknown"), ([], "unknown")]
)
async def test_a_change_is_acknowledged_only_in_the_vendors_envelope(adapter, body, outcome):
    write = await adapter.prepare_payment("a1", status=PaymentStatus.PAID, notes=None)
    assert outcome_of(write, 200, body) == outcome


async def test_an_offer_that_ends_as_it_starts_has_no_dates(adapter, simulator):
    await simulator.switch("instant_offers")
    offered = await choices(adapter)
    assert (offered["3041"][1].starts_at, offered["3041"][1].ends_at) == (None, None)
    assert offered["3101"][1].ends_at < now()


@pytest.mark.parametrize(
    ("price", "expected"),
    [
        ("lower", [8, 10, 10, 8]),
        ("regular", [10, 10, 10, 8]),
        ("sale", [8, 12, 10, 8]),
        ("higher", [10, 12, 10, 8]),
    ],
)
def test_the_setting_chooses_between_two_prices_and_a_zero_is_not_one(price, expected):
    fan = listed(
        priced(10, 8),
        priced(10, 12),
        priced(10, "0.0"),
        priced("0.0", 8),
        settings={"price": price},
    )
    assert [offer.price for offer in fan.offers] == expected


@pytest.mark.parametrize("price", ["regular", "sale"])
async def test_with_the_right_price_and_tax_an_offer_comes_to_its_bill(
    configured, simulator, price
):
    await simulator.switch(f"bills_{price}_price")
    adapter = await configured(price=price, tax_allowance="8%")
    offered = await choices(adapter)
    for sku in ("3061", "3131", "3031"):
        offer = offered[sku][1]
        quoted = offer.price * (1 + offer.tax_rate) + offer.shipping["US"].charge
        assert (await place(adapter, await order_of(adapter, sku))).cost.amount == quoted


@pytest.mark.parametrize(
    "supplied",
    [
        priced(10, -1),
        priced(10) | {"fulfillment": {"shipping_estimate": {"CAD": "4"}}},
        priced(10) | {"fulfillment": {"handling_estimate": {"USD": "-4"}}},
        priced(10) | {"fulfillment": {"shipping_estimate": {"USD": "on request"}}},
    ],
)
def test_a_price_that_cannot_be_read_is_not_zero(supplied):
    with pytest.raises(ValueError, match="nothing to order"):
        listed(supplied, settings={"price": "higher"})


def test_free_shipping_is_free_in_any_currency():
    (offer,) = listed(priced(1) | {"fulfillment": {"shipping_estimate": {"CAD": "0.0"}}}).offers
    assert offer.shipping["*"].charge == 0


@pytest.mark.parametrize(("free_skus", "prices"), [([], []), (["3041"], [0])])
async def test_a_reread_price_of_zero_counts_only_for_a_free_sku(
    configured, simulator, free_skus, prices
):
    adapter = await configured(reread_items=True, free_skus=free_skus)
    placement = await order_of(adapter, "3041")
    await simulator.edit_product(304, supplier_items={"0": priced("0.0", "0.0")})
    write = await adapter.prepare_order(placement)
    assert [offer.price for offer in write.offers.values()] == prices


async def test_a_setting_says_which_cards_take_a_value(configured, simulator):
    await simulator.switch("unpublished_values")
    least = {"amount": "20", "currency": "USD"}
    adapter = await configured(chosen_values={"3021": {"min": least}, "3011": {}})
    offered = await choices(adapter)
    assert offered["3021"][0].value_range == ValueRange("USD", money_of(20, "USD"))
    assert offered["3011"][0].value_range == ValueRange("GBP")
    assert offered["3031"][0].value_range is None
    assert (await place(adapter, await order_of(adapter, "3021"))).cost == money_of(20, "USD")


@pytest.mark.parametrize(
    "most", [{"amount": 4, "currency": "USD"}, {"amount": 9, "currency": "CAD"}]
)
def test_bounds_that_admit_no_value_are_refused(most):
    bounds = {"min": {"amount": 5, "currency": "USD"}, "max": most}
    with pytest.raises(reading.Invalid, match=r"chosen_values.*3021.*max"):
        settings_with(chosen_values={"3021": bounds})


async def test_member_spend_can_be_for_one_unit(configured, simulator):
    await simulator.switch("spend_per_unit")
    adapter = await configured(member_spend="unit")
    placed = await place(adapter, await order_of(adapter, "3011", 3))
    units = (await simulator.order(placed.id))["items"]
    assert [unit["member_paid"] for unit in units] == [{"GBP": "10.00"}] * 3


async def test_a_cancel_leaves_out_a_unit_that_is_refunded(adapter, simulator):
    await simulator.switch("refunds_by_item")
    placed = await place(adapter, await order_of(adapter, "3041", 2))
    await simulator.set_status(placed.id, item=0, item_fields={"payment_status": "REFUNDED"})
    await send(adapter, adapter.prepare_cancel(placed.id, reason="Gone", release_codes=False))
    ((part,),) = [x["request"]["order_suppliers"] for x in await simulator.actions("refund")]
    assert [x["order_item_external_id"] for x in part["order_items"]] == [placed.lines[1].id]
    with pytest.raises(Refused, match="already refunded"):
        await adapter.prepare_cancel(placed.id, reason="Again", release_codes=False)


@pytest.mark.parametrize(("adjustments", "asked"), [(0, "6"), (-20, "6"), (-22, "4"), (3, "9")])
def test_an_earlier_refund_is_not_taken_off_the_shipping_as_well(adjustments, asked):
    kept = {"program_cost": {"USD": {"item": 20}}}
    refunded = kept | {"payment_status": "refunded"}
    costs = {"program_cost": {"USD": {"shipping": 6, "adjustments_total": adjustments}}}
    parts = [costs | {"items": [refunded, kept]}, costs | {"items": [refunded]}]
    (part,) = bodies.refund(decode({"id": 1, "suppliers": parts}, wire.Order))["order_suppliers"]
    assert part["fulfillment"]["program_cost"] == [{"currency_code": "USD", "amount": asked}]


async def test_a_401_for_what_is_not_ours_keeps_the_token(adapter, configured, simulator):
    await simulator.switch("foreign_order_401")
    assert await adapter.read_supplier_order("abc") is None
    with pytest.raises(Refused, match="not found"):
        await send(adapter, adapter.prepare_payment("abc", status=PaymentStatus.PAID, notes=None))
    placement = await order_of(adapter, "3011")
    stranger = await configured(program_id=1)
    with pytest.raises(Refused, match="check program_id"):
        await stranger.check()
    with pytest.raises(NotSent, match="check program_id"):
        await place(stranger, placement)
    (finding,) = (await stranger.find_orders([Search(placement, now())])).values()
    assert not finding.complete
    assert await simulator.calls("token") == 2
    write = await adapter.prepare_order(placement)
    assert outcome_of(write, 401, error("That order_token is not yours")) == "outside_domain"
    assert outcome_of(write, 401, error("That order already exists")) == "unknown"
    assert outcome_of(write, 401, error("The access token expired")) == "credentials_rejected"


async def test_a_suppliers_status_goes_out_in_lower_case(adapter, simulator):
    await simulator.switch("lower_case_statuses")
    placed = await place(adapter, await order_of(adapter, "3041"))
    await send(adapter, adapter.prepare_accept(placed.id))
    assert (await adapter.read_supplier_order(placed.id)).status is Status.PROCESSING
