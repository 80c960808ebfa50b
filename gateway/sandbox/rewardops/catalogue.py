"""What the simulated RewardOps sells."""

import json
from collections.abc import Iterator
from decimal import Decimal

from gateway.sandbox.calls import Json, merge
from gateway.sandbox.pictures import picture_url
from gateway.sandbox.stock import Goods, goods_table

PROGRAM_ID = 4100
SUPPLIER_ID = 61
SUPPLIERS = {SUPPLIER_ID: "Northgate Supply", 62: "Maple Direct"}
OFFSITE_TOKEN = "offsite-catalog-61"
# Segment id: the item types in it.
SEGMENTS = {1: ("gift_card",), 2: ("merchandise",)}
LISTED_AT = "2024-01-08T08:00:00.000Z"
# Name: number, path.
CATEGORIES = {
    "Electronics": (1, "Root/Electronics"),
    "Audio": (2, "Root/Electronics/Audio"),
    "Home": (3, "Root/Home"),
    "Kitchen": (4, "Root/Home/Kitchen"),
    "Outdoors": (5, "Root/Outdoors"),
    "Accessories": (6, "Root/Accessories"),
    "Food & Drink": (7, "Root/Food & Drink"),
    "Gift Cards": (8, "Root/Gift Cards"),
}
# The programme's own categories. Code: name, the brands in it.
CUSTOM_CATEGORIES = {"CAT_000001": ("Staff picks", ("Tarnfield", "Evergreen"))}
FRENCH_NAMES = {
    301: "Carte-cadeau Evergreen",
    304: "Casque à réduction de bruit",
    308: "Poêle en fonte",
}
_CURRENCIES = {"GB": "GBP", "US": "USD", "CA": "CAD"}

_GIFT_CARDS = """
Evergreen Gift Card £10 | Evergreen | Gift Cards | 10 | GB | Spend it online or in any branch.
Evergreen Choice Gift Card | Evergreen | Gift Cards | 5 | US | Any amount from $5 to $500.
Cinéma Étoile Gift Card $25 | Étoile | Gift Cards | 25 | US CA | Good for tickets and popcorn.
"""
_MERCHANDISE = """
Noise-Cancelling Headphones | Tarnfield | Audio | 199.99 | US | Quiet on the loudest commute.
Trail Jacket | Fjällhaus | Outdoors | 89.50 | US CA GB | Light, taped and packable.
Espresso Machine | Lumé | Kitchen | 349 | US | Fifteen bars and a steam wand.
Maple Syrup Trio | Érablière Côté | Food & Drink | 32 | CA | Golden, amber and dark.
Cast Iron Skillet | Cinderworks | Kitchen | 44.95 | US CA | Seasoned and ready to use.
Bookshelf Speakers | Tarnfield | Audio | 159 | US | A pair, in oak veneer.
Summer Hammock | Fjällhaus | Outdoors | 59 | US | Last season's stripes.
Gooseneck Kettle | Lumé | Kitchen | 48 | GB IE | Pours slowly and holds its heat.
True Wireless Earbuds | Tarnfield | Audio | 79.12345 | US CA GB | Eight hours a charge.
Linen Duvet Set | Marl & Quill | Home | 129 | US CA | Stonewashed for softness.
Piñon Candle | Marl & Quill | Home | 22 | US | Smells of a desert campfire.
Ceramic Table Lamp | Brightmere | Home | 74 | US | Glazed by hand.
Leather Card Wallet | Harrow | Accessories | 38 | GB FR DE | Holds six cards and a note.
Storm Umbrella | Harrow | Accessories | 29 | GB IE | Stays the right way out.
Automatic Watch | Northstone | Accessories | 420 | US CA | Forty hours in reserve.
Camp Lantern | Fjällhaus | Outdoors | 34.99 | US CA | Rechargeable, with a warm glow.
Birding Binoculars | Northstone | Outdoors | 145 | US GB | Eight by forty-two.
Burr Coffee Grinder | Lumé | Kitchen | 99 | US CA | Forty settings.
Crêpe Pan | Cinderworks | Kitchen | 36 | FR DE ES | Carbon steel, with a spreader.
Jalapeño Sauce Set | Casa Núñez | Food & Drink | 27 | US | Four bottles, mild to wild.
Kitchen Radio | Tarnfield | Audio | 64 | GB | With two cooking timers.
Station Wall Clock | Brightmere | Home | 52 | US CA | A silent sweep.
Insulated Growler | Fjällhaus | Outdoors | 41 | US | Cold for a whole day.
"""
_T_SHIRT = "Team T-shirt | Harrow | Accessories | 18 | US CA | Heavy cotton, cut straight."


def category_code(number: int) -> str:
    return f"CAT_SYS_{number:06}"


def item(url: str, id: int, goods: Goods, kind: str = "merchandise") -> Json:
    number, path = CATEGORIES[goods.category]
    sizes = ("350x350", "74x74", "46x46")
    picture = picture_url(url, goods.category, goods.name)
    return {
        "id": id,
        "name": goods.name,
        "model": f"M-{id}",
        "industry_id": f"{id:012}",
        "description": goods.description,
        "specifications": json.dumps({"Made by": goods.brand}),
        "images": [
            {"name": "primary", "description": "front", "sizes": dict.fromkeys(sizes, picture)}
        ],
        "notes": "",
        "type": kind,
        "categories": [{"path": path, "code": category_code(number), "labels": [goods.category]}],
        "brands": [{"name": goods.brand, "url": None, "image_url": None}],
        "properties": [{"name": "Warranty", "key": "warranty", "value": "1 year"}],
        "variant_properties": [],
        "supplier_items": [_supplier_item(id * 10 + 1, goods, kind)],
    }


def starting_items(url: str) -> Iterator[Json]:
    cards, merchandise = goods_table(_GIFT_CARDS), goods_table(_MERCHANDISE)
    goods = dict(enumerate([*cards, *merchandise], 301))
    items = {
        id: item(url, id, each, "gift_card" if each in cards else "merchandise")
        for id, each in goods.items()
    }
    offered = {id: each["supplier_items"][0] for id, each in items.items()}
    offered[302]["retail_value"] |= {"min_value": "5.0", "max_value": "500.0", "fixed_value": None}
    offered[304]["fulfillment"]["geo_targetting"]["exclude"] = ["US-AK", "US-HI"]
    items[304]["variant_properties"] = [{"name": "Colour", "key": "colour", "value": "black"}]
    items[305]["variant_properties"] = [{"name": "Colour", "key": "colour", "value": "green"}]
    pricier = goods[305]._replace(price=Decimal("94.50"))
    items[305]["supplier_items"] += [
        _supplier_item(3052, pricier, "merchandise"),
        _supplier_item(3053, pricier, "merchandise") | {"availability_status": "out_of_stock"},
    ]
    offered[306]["fulfillment"]["requirements"].append("phone")
    offered[306]["pricing"]["USD"]["sale_price"] = "379.0"  # a "sale" can cost more
    offered[307]["fulfillment"]["geo_targetting"]["include"] = ["CA-ON", "CA-QC"]
    merge(offered[307], {"offer": {"supplier_id": 62, "supplier_name": SUPPLIERS[62]}})
    offered[309]["availability_status"] = "out_of_stock"
    offered[310]["offer"]["ends_at"] = "2024-09-01T00:00:00.000Z"
    offered[313]["pricing"]["USD"]["sale_price"] = "99.0"
    offered[326]["availability_status"] = "inactive"
    for id in (307, 308, 311, 316):
        _use_other_layout(offered[id])
    yield from items.values()
    for id, size in enumerate(("Small", "Medium", "Large"), max(items) + 1):
        sized = {"variant_properties": [{"name": "Size", "key": "size", "value": size}]}
        yield item(url, id, goods_table(_T_SHIRT)[0]) | sized


def listed_price(supplier_item: Json, name: str = "regular_price") -> tuple[str, Decimal]:
    """Currency and amount, from either layout."""
    if "prices" in supplier_item:
        currency, amount = next(iter(supplier_item["prices"][name].items()))
        return currency, Decimal(amount)
    currency = next(key for key in supplier_item["pricing"] if key != "tax_eligible")
    return currency, Decimal(supplier_item["pricing"][currency][name])


def _supplier_item(id: int, goods: Goods, kind: str) -> Json:
    currency, price = _CURRENCIES.get(goods.countries[0], "EUR"), str(goods.price)
    posted = kind == "merchandise"
    supplier_item: Json = {
        "id": id,
        "external_supplier_id": f"NG-{id}",
        "product_url": None,
        "reviews_rating": None,
        "availability_status": "available",
        "fulfillment": {
            "requirements": ["id", "full_name", "email", *(["address"] if posted else [])],
            "instructions": "Arrives within a week" if posted else "The code follows in minutes",
            "terms_and_conditions": "" if posted else "Cannot be exchanged for cash.",
            "shipping_estimate": {currency: "6.5" if posted else "0.0"},
            "shipping_included": not posted,
            "handling_estimate": {currency: "0.0"},
            "handling_included": True,
            "geo_targetting": {"include": list(goods.countries), "exclude": []},
        },
        "pricing": {
            currency: {"regular_price": price, "sale_price": price},
            "tax_eligible": posted,
        },
        "order_token": f"tok_{id}==",
        "offer": {
            "id": id,
            "starts_at": LISTED_AT,
            "ends_at": "2099-12-31T00:00:00.000Z",
            "updated_at": LISTED_AT,
            "name": "Standard offer",
            "type": "simple",
            "supplier_id": SUPPLIER_ID,
            "supplier_name": SUPPLIERS[SUPPLIER_ID],
        },
    }
    if not posted:
        limits = {"min_value": None, "max_value": None, "fixed_value": price}
        supplier_item["retail_value"] = {"currency_code": currency, **limits}
    return supplier_item


def _use_other_layout(supplier_item: Json) -> None:
    """Turn it into the other layout, with the other spellings, found in the vendor's material."""
    currency, _ = listed_price(supplier_item)
    prices = supplier_item.pop("pricing")[currency]
    supplier_item["prices"] = {name: {currency: amount} for name, amount in prices.items()}
    supplier_item["id"] = str(supplier_item["id"])
    fulfillment = supplier_item["fulfillment"]
    supplier_item["geo_targeting"] = fulfillment.pop("geo_targetting")
    fulfillment["requirement"] = fulfillment.pop("requirements")
