"""What the simulated GPS sells, and where."""

from collections.abc import Iterator
from decimal import Decimal

from gateway.sandbox.calls import Json
from gateway.sandbox.pictures import picture_url
from gateway.sandbox.stock import Goods, goods_table

OPENED = "2021-03-01T09:00:00.000Z"
CURRENCIES: dict[str, Json] = {
    code: {"id": id, "title": name, "abbreviation": code, "sign": sign, "name": name}
    | {"exchange_rate": rate}
    for id, code, name, sign, rate in (
        (1, "GBP", "Pounds Sterling", "£", 1),
        (2, "EUR", "Euro", "€", 1.25),
        (3, "USD", "US Dollar", "$", 1.28),
        (4, "CAD", "Canadian Dollar", "$", 1.75),
    )
}
# ISO code: id, name, region, currency, delivery charge, tax on delivery.
COUNTRIES = {
    "GB": (140, "UK", "Western Europe", "GBP", 4.5, "20%"),
    "IE": (141, "Ireland", "Western Europe", "EUR", 8, "23%"),
    "FR": (142, "France", "Western Europe", "EUR", 9.5, "20%"),
    "DE": (143, "Germany", "Western Europe", "EUR", 9.5, "19%"),
    "ES": (144, "Spain", "Western Europe", "EUR", 11.25, "17.5%"),
    "US": (150, "USA", "North America", "USD", 18, "0%"),
    "CA": (151, "Canada", "North America", "CAD", 19.75, "0%"),
}
CATEGORIES: dict[str, Json] = {
    name: {"id": id, "name": name, "parent_id": parent}
    for id, name, parent in (
        (1, "Technology", None),
        (2, "Audio", 1),
        (3, "Living", None),
        (4, "Kitchen", 3),
        (5, "Home", 3),
        (6, "Outdoors", None),
        (7, "Accessories", None),
        (8, "Food & Drink", 3),
        (9, "Gift Vouchers", None),
    )
}
CATALOGUES = [
    {"id": 1, "name": "Merchandise", "exclusive": False},
    {"id": 2, "name": "Vouchers", "exclusive": False},
]
_DELIVERY_TYPES = ("Physical", "Downloadable", "Email", "Prepaid")

_GOODS = """
Tarn Wireless Headphones | HEADPHONES | Audio | 80 | GB IE FR DE US | Thirty hours a charge.
Crème Brûlée Set | BRULEE | Kitchen | 24.50 | GB FR | Four ramekins and a torch.
Merino Scarf | SCARF | Accessories | 35 | GB IE FR DE | Soft, warm and woven in Wales.
Speyside Single Malt | WHISKY | Food & Drink | 42 | GB | Twelve years in sherry casks.
Belt-Drive Turntable | TURNTABLE | Audio | 189 | GB DE | Two speeds and a walnut plinth.
Pocket DAB Radio | RADIO | Audio | 39.99 | GB IE | Twenty presets in a coat pocket.
Shower Speaker | SPEAKER | Audio | 27.49 | GB FR ES US CA | Waterproof, with a strong sucker.
Copper Cafetière | CAFETIERE | Kitchen | 31.25 | GB IE FR | Eight cups, double walled.
Cast Iron Casserole | CASSEROLE | Kitchen | 74.17 | GB FR DE | From hob to oven to table.
Chef's Knife, 20 cm | KNIFE | Kitchen | 58 | GB | Forged from one piece of steel.
Fjällstuga Wool Throw | THROW | Home | 66.60 | GB DE | A herringbone blanket for cold evenings.
Brass Reading Lamp | LAMP | Home | 92 | GB IE | Dimmable, on a jointed arm.
Fig & Cedar Candle | CANDLE | Home | 14.95 | GB IE FR DE ES | Burns for fifty hours.
Ridge 30 Rucksack | RUCKSACK | Outdoors | 54 | GB US CA | A day pack with a rain cover.
Two-Person Tent | TENT | Outdoors | 149 | GB FR DE | Pitches in five minutes.
Vacuum Flask | FLASK | Outdoors | 18.33 | GB IE US | Keeps tea hot all day.
Field Watch | WATCH | Accessories | 120 | GB US CA | Sapphire glass and a canvas strap.
Jamón Ibérico Hamper | HAMPER | Food & Drink | 85 | ES FR | Ham, olives and almonds.
Salted Praliné Box | PRALINE | Food & Drink | 16 | GB FR DE | Two dozen, made by hand.
"""
# Name, SKU stem, currency, countries, delivery type, denominations.
_VOUCHERS = (
    ("Café Lumière eVoucher", "CAFE", "GBP", "GB", "Email", (10, 25, 50)),
    ("High Street Gift Card", "HIGHST", "GBP", "GB", "Physical", (20, 50, 100)),
    ("Librairie Étoile e-Carte", "LIVRE", "EUR", "FR IE DE ES", "Email", (15, 30)),
    ("Main Street Diner eGift", "DINER|", "USD", "US", "Email", (10, 25)),
    ("Film Night Download", "FILM", "GBP", "GB IE", "Downloadable", (5,)),
    ("Everyday Prepaid Card", "PREPAID", "GBP", "GB", "Prepaid", (10, 20, 50)),
)


def regions() -> list[Json]:
    grouped: dict[str, list[Json]] = {}
    for code, (id, name, region, currency, *_) in COUNTRIES.items():
        country = {"id": id, "name": name, "iso_code": code, "vat_rate_id": 1}
        if code == "GB":  # in this list alone, Britain has another id, name and code
            country |= {"id": 1, "name": "United Kingdom", "iso_code": "UK", "dialing_code": "+44"}
        money = {"currency_id": CURRENCIES[currency]["id"], "currency": CURRENCIES[currency]}
        grouped.setdefault(region, []).append(country | money)
    return [
        {"id": id, "name": name, "countries": countries}
        for id, (name, countries) in enumerate(grouped.items(), 1)
    ]


def product(url: str, id: int, goods: Goods, sku: str, delivery: str = "Physical") -> Json:
    posted = delivery in ("Physical", "Prepaid")
    return {
        "id": id,
        "name": goods.name,
        "base_price": float(goods.price),
        "rrp": f"{goods.price * Decimal('1.3'):.2f}",
        "description": f"<p>{goods.description}</p>",
        "model_no": None,
        "sku": sku,
        "available": True,
        "availability_note": "",
        "international_requirements": False,
        "minimum_age": None,
        "primary_image_id": id,
        "variant": "",
        "voucher": None,
        "lowest_denomination": None,
        "face_value": None,
        "supplier_currency_id": 1,
        "available_countries": [
            {"id": id, "name": name, "vat_rate": tax, "delivery_charge": charge if posted else 0}
            for id, name, _, _, charge, tax in map(COUNTRIES.__getitem__, goods.countries)
        ],
        "supplier": {"id": 7},
        "vat_rate": {"name": "20%", "numeric": 20},
        "status": {"name": "Approved"},
        "catalogue": dict(CATALOGUES[0]),
        "categories": [dict(CATEGORIES[goods.category])],
        "variants": [],
        "media": [{"id": id, "url": picture_url(url, goods.category, goods.name)}],
        "delivery_type": {
            "id": _DELIVERY_TYPES.index(delivery) + 1,
            "name": delivery,
            "requires_address": posted,
        },
        "currency": _currency("GBP"),
    }


def starting_products(url: str) -> Iterator[Json]:
    by_sku = {
        # GPS has no brands, so the brand column is the SKU.
        goods.brand: product(url, id, goods, sku=goods.brand)
        for id, goods in enumerate(goods_table(_GOODS), 101)
    }
    by_sku["HEADPHONES"]["model_no"] = "TW-30"
    by_sku["WHISKY"]["minimum_age"] = by_sku["KNIFE"]["minimum_age"] = 18
    by_sku["RADIO"] |= {"minimum_age": 0, "voucher": False, "variant": None}
    by_sku["TURNTABLE"] |= {"available": False, "availability_note": "Back in the spring"}
    scarf = by_sku["SCARF"]
    scarf["variant"] = "Charcoal"
    scarf["variants"] = [
        _variant(scarf, 1, "Red", "SCARF-RED"),
        # A price on a variant of goods is ignored: the product's own price is charged.
        _variant(scarf, 2, "Blue", "SCARF-BLUE") | {"variant_base_price": 71.4286},
        _variant(scarf, 3, "Green", "SCARF-GREEN") | {"available": False},
    ]
    yield from by_sku.values()
    for id, (name, stem, currency, countries, delivery, values) in enumerate(_VOUCHERS, 201):
        rate, sign = CURRENCIES[currency]["exchange_rate"], CURRENCIES[currency]["sign"]
        price = Decimal(f"{values[0] / rate:.2f}")
        about = "Spend it in one go or a little at a time."
        goods = Goods(name, "", "Gift Vouchers", price, tuple(countries.split()), about)
        voucher = product(url, id, goods, f"{stem}{values[0]}", delivery)
        yield voucher | {
            "voucher": True,
            "rrp": f"{sign}{values[0]}",
            "face_value": values[0],
            "lowest_denomination": f"{sign}{values[0]}",
            "vat_rate": {"name": "0%", "numeric": 0},
            "catalogue": dict(CATALOGUES[1]),
            "currency": _currency(currency),
            "variants": [
                _variant(voucher, number, f"{sign}{value}", f"{stem}{value}")
                | {
                    "face_value": value,
                    "voucher_status": True,
                    "variant_base_price": round(value / rate, 2),
                    "face_value_gbp": value if currency == "GBP" else None,
                }
                for number, value in enumerate(values, 1)
            ],
        }


def rival_flask(url: str) -> Json:
    """Another supplier's product, under a SKU that is already in use."""
    about = "Pewter, with a captive top."
    goods = Goods("Hip Flask", "", "Accessories", Decimal(26), ("GB",), about)
    return product(url, 190, goods, "FLASK") | {"supplier": {"id": 8}}


def _currency(code: str) -> Json:
    return {name: CURRENCIES[code][name] for name in ("title", "abbreviation", "sign")}


def _variant(parent: Json, number: int, label: str, sku: str) -> Json:
    return {
        "id": parent["id"] * 10 + number,
        "variant": label,
        "sku": sku,
        "available": True,
        "product_sku": parent["sku"],
        "face_value": None,
        "product_id": None,
        "voucher_status": False,
        "variant_base_price": None,
        "face_value_gbp": None,
    }
