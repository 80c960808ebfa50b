"""What the simulated GiftPro property sells."""

from collections.abc import Iterator

from gateway.sandbox.calls import Json
from gateway.sandbox.pictures import picture_url
from gateway.sandbox.stock import Goods, goods_table

DOMAIN_ID = 720
DOMAIN_NAME = "The Larkfield Hotel"
EMAIL_METHOD = "11"
# Method id: name, charge, whether it is posted.
METHODS = {EMAIL_METHOD: ("Email", 0, False), "12": ("First class post", 2.5, True)}
LOCATION_ID = 31
LOCATIONS = {LOCATION_ID: "Reception", 32: "Brasserie"}
_CATEGORIES = {"All vouchers": 1, "Gift vouchers": 2, "Food & Drink": 3, "Spa": 4, "Stays": 5}
_OPENED = "2023-05-02 10:00:00"

_VOUCHERS = """
Afternoon Tea for Two | | Food & Drink | 59 | GB | Sandwiches, scones and a pot of anything.
Spa Day | | Spa | 120 | GB | The pools, lunch and a treatment of your choice.
Dîner Dégustation | | Food & Drink | 170 | GB | Seven courses for two.
Overnight Stay | | Stays | 240 | GB | A garden room, with breakfast.
Midsummer Ball Ticket | | Food & Drink | 95 | GB | Dinner and dancing on the lawn.
£25 Gift Voucher | | Gift vouchers | 25 | GB | Towards anything at the hotel.
£50 Gift Voucher | | Gift vouchers | 50 | GB | Towards anything at the hotel.
Gift Voucher, Any Amount | | Gift vouchers | 0 | GB | You choose the amount; they choose the treat.
Château Weekend | | Stays | 450 | FR | Two nights at our sister house on the Loire.
Festive Lunch | | Food & Drink | 48 | GB | Three courses by the fire.
Staff Thank-You | | Gift vouchers | 20 | GB | Not on public sale.
Sunday Roast for Two | | Food & Drink | 64 | GB | With all the trimmings.
Rosé on the Terrace | | Food & Drink | 38 | GB | A bottle and a sharing board.
Cocktail Masterclass | | Food & Drink | 55 | GB | Shake three classics.
Pâtisserie Workshop | | Food & Drink | 85 | GB | A morning in the pastry kitchen.
Breakfast for Two | | Food & Drink | 36 | GB | Served until eleven.
Hot Stone Massage | | Spa | 75 | GB | Fifty-five minutes.
Twilight Spa | | Spa | 45 | GB | The pools after six, with a glass of fizz.
Botanical Facial | | Spa | 68.50 | GB | With herbs from the walled garden.
Couples' Retreat | | Spa | 210 | GB | Side-by-side treatments and lunch.
Suite Escape | | Stays | 395 | GB | A night in the best room.
Midweek Break | | Stays | 320 | GB | Two nights, Monday to Thursday.
Dine & Stay | | Stays | 299 | GB | Dinner, bed and breakfast.
Shepherd's Hut Night | | Stays | 165 | GB | A wood stove and the stars.
"""


def categories() -> list[Json]:
    texts = ("seoPageTitle", "seoMetaDescription", "introductionTitle", "introductionDescription")
    return [
        {
            "categoryID": id,
            "domainID": DOMAIN_ID,
            "userID": 1,
            "order": id,
            "name": name,
            "permalink": f"category-{id}",
            "status": "Live",
            "visibility": "Public",
            "productType": "Vouchers",
            **dict.fromkeys((*texts, "homeHeaderText"), ""),
            "homePageCategory": id == 1,
            "hideCategoryNavigation": False,
            **dict.fromkeys(("dateCreated", "dateUpdated"), _OPENED),
            **dict.fromkeys(("visibleFrom", "visibleTo")),
            "images": {},
        }
        for name, id in _CATEGORIES.items()
    ]


def voucher(url: str, id: int, goods: Goods) -> Json:
    picture = picture_url(url, goods.category, goods.name)
    return {
        "productID": id,
        "domainID": DOMAIN_ID,
        "departmentID": 1,
        "name": goods.name,
        "permalink": f"voucher-{id}",
        "class": "Voucher",
        "status": "Live",
        "visibility": "Public",
        "visibleFrom": None,
        "visibleTo": "",
        "price": float(goods.price),
        "faceValue": float(goods.price),
        "minimum": None,
        "maximum": None,
        "currencyCode": "GBP",
        "hasFixedStockAmount": "0",
        "remainingStock": None,
        "allowPartialRedemption": int(goods.category == "Gift vouchers"),
        "isComplimentary": "0",
        "description": f"<p>{goods.description}</p>",
        "redeemInstructions": "Quote the code when you book.",
        "termsConditions": "Valid for a year. Not exchangeable for cash.",
        "validityPeriod": "months",
        "validityLength": 12,
        "images": {"product-image": [{"filename": picture, "w": 350, "h": 350}]},
        "options": [],
        "categories": [1, _CATEGORIES.get(goods.category, 2)],
        **dict.fromkeys(("created", "updated"), _OPENED),
    }


def starting_vouchers(url: str) -> Iterator[Json]:
    vouchers = {id: voucher(url, id, goods) for id, goods in enumerate(goods_table(_VOUCHERS), 1)}
    treatments = [{"optionValue": name.lower(), "name": name} for name in ("Massage", "Facial")]
    vouchers[2]["options"] = [{"optionKey": "Treatment", "name": "Treatment", "values": treatments}]
    vouchers[3]["price"] = "170.00"  # money is sometimes text
    vouchers[4] |= {"hasFixedStockAmount": "1", "remainingStock": 3}
    vouchers[5] |= {"hasFixedStockAmount": "1", "remainingStock": 0}
    vouchers[8] |= {"price": None, "faceValue": None, "minimum": 5, "maximum": 500}
    vouchers[9]["currencyCode"] = "EUR"
    vouchers[10]["visibleTo"] = "2023-12-24 23:59:59"
    vouchers[11]["status"] = "Draft"
    yield from vouchers.values()
