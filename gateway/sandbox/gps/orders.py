"""Checking a GPS order request and writing the order it makes."""

import re
from collections.abc import Iterator
from decimal import Decimal

from msgspec import Struct, structs

from gateway.sandbox.calls import Filled, Json, Positive, VendorError, timestamp
from gateway.sandbox.gps.catalogue import COUNTRIES, OPENED

# The first is used when an order names none.
PROGRAMMES = {"1001": "Staff Rewards", "1002": "Customer Rewards"}
_ADDRESS = ("customer_address_1", "town", "postcode", "recipient_address")


class Details(Struct):
    product_id: int
    customer_name: Filled
    customer_phone: Filled
    country: str = ""
    programme_ref: str | None = None
    points: int | None = None
    customer_email: str | None = None
    customer_address_1: str | None = None
    customer_address_2: str | None = None
    town: str | None = None
    postcode: str | None = None
    recipient_address: str | None = None
    recipient_name: str | None = None
    recipient_email: str | None = None
    recipient_phone: str | None = None
    delivery_instructions: str | None = None
    remote_order: str | None = None
    bulk_order_number: str | None = None
    pingback_url: str | None = None


class Line(Struct):
    name: Filled
    sku: Filled
    quantity: Positive
    points: int | None = None


class WrappedLine(Struct):
    line_item: Line


class NewOrder(Struct):
    order: Details
    line_items: dict[str, WrappedLine] = {}


def check_url(url: str | None) -> None:
    if url and not re.fullmatch(r"https?://[^\s/]+\S*", url):
        raise VendorError(422, f"{url} isn't a valid URL")


def write_order(request: NewOrder, product: Json, ids: Iterator[int]) -> Json:
    details = request.order
    country = _destination(details, product)
    _check(request, product)
    order_id, now = next(ids), timestamp()
    lines = [_line(each.line_item, product, order_id, ids) for each in request.line_items.values()]
    reference = details.programme_ref or next(iter(PROGRAMMES))
    tax = float(country["vat_rate"].rstrip("%"))
    echoed = structs.asdict(details)
    del echoed["country"], echoed["programme_ref"]
    if details.recipient_address:
        *street, last = details.recipient_address.split("\n")
        echoed["recipient_address"] = " \n".join([*street, country["name"], last])
    return {
        "id": order_id,
        **echoed,
        **dict.fromkeys(("voucher_card_number", "tracking_id", "tracking_url", "dispatch_date")),
        **dict.fromkeys(("po_number", "remote_user_id", "api_key_catalogue_markup")),
        **dict.fromkeys(("ordered_at", "created_at", "updated_at"), now),
        "supplier_id": product["supplier"]["id"],
        "number": str(order_id + 9_000_000),
        "programme_id": 1,
        "state": "pending",
        "variant_id": lines[0]["product_variant_id"],
        "country_id": country["id"],
        "country_name": country["name"],
        "product_name": product["name"],
        "product_sku": lines[0]["sku"],
        "product_variation": lines[0]["info"],
        "delivery_type": product["delivery_type"]["name"],
        "international_requirements": False,
        "price": str(sum(Decimal(str(line["price"])) for line in lines)),
        "delivery_cost": round(country["delivery_charge"]),
        "product_base_price": None if product["voucher"] else str(product["base_price"]),
        "product_vat_rate": str(float(product["vat_rate"]["numeric"])),
        "api_key_id": 4,
        "voucher": bool(product["voucher"]),
        "delivery_charge": country["delivery_charge"],
        "delivery_vat_numeric": tax,
        "delivery_vat_name": f"{tax}%",
        "old_order_type": False,
        "currency_id": 3,
        "transactions": [
            {
                "id": next(ids),
                "order_id": order_id,
                "user_id": None,
                "variety": "Redemption",
                "points": details.points,
                "reason": "Points charged for the order",
                "transaction_type": "Debit",
            }
        ],
        "line_items": lines,
        "comments": [],
        "programme": {
            "id": int(reference) - 900,
            "created_by_client": None,
            "name": PROGRAMMES[reference],
            "reference": reference,
            "created_at": OPENED,
            "updated_at": OPENED,
        },
    }


def as_created(listed: Json) -> Json:
    """The create reply is a smaller, differently typed copy of what the list shows."""
    return {name: value for name, value in listed.items() if name != "programme"} | {
        "number": int(listed["number"]),
        "points": None,
        "remote_order": listed["remote_order"] or None,
        "comments": [],
        "transactions": [each | {"id": None, "points": None} for each in listed["transactions"]],
        "line_items": [each | {"product_id": None} for each in listed["line_items"]],
    }


def _destination(details: Details, product: Json) -> Json:
    country: Json
    for country in product["available_countries"]:
        if country["name"] == details.country:
            return country
    if any(details.country == name for _, name, *_ in COUNTRIES.values()):
        raise VendorError(422, f"{product['name']} can't be delivered to this country")
    raise VendorError(422, "can't be blank or is an unrecognised country.")


def _check(request: NewOrder, product: Json) -> None:
    details, delivery = request.order, product["delivery_type"]
    if not product["available"] or product["status"]["name"] != "Approved":
        raise VendorError(422, f"{product['name']} isn't available to order")
    if details.programme_ref and details.programme_ref not in PROGRAMMES:
        raise VendorError(422, "can't be blank or is an unrecognised programme.")
    check_url(details.pingback_url)
    required = [*_ADDRESS] if delivery["requires_address"] else []
    if delivery["name"] == "Email" or delivery.get("requires_email"):
        required.append("recipient_email")
    if blank := [name for name in required if not (getattr(details, name) or "").strip()]:
        raise VendorError(422, f"{', '.join(blank)} can't be blank")
    if not request.line_items:
        raise VendorError(422, "No Line Items found")
    if len(request.line_items) > 1 and not product["voucher"]:
        raise VendorError(
            422, "One or more line items are invalid - only vouchers may have several"
        )


def _line(line: Line, product: Json, order_id: int, ids: Iterator[int]) -> Json:
    variant = next((each for each in product["variants"] if each["sku"] == line.sku), None)
    if variant is None and line.sku != product["sku"]:
        raise VendorError(422, f"{line.name} SKU does not match order product SKU")
    if variant and not variant["available"]:
        raise VendorError(422, f"{product['name']} isn't available to order")
    each = (
        variant["variant_base_price"] if variant and product["voucher"] else product["base_price"]
    )
    return {
        "id": next(ids),
        "order_id": order_id,
        **structs.asdict(line),
        "info": variant and f"Variant: {variant['variant']}",
        "product_id": product["id"],
        "product_variant_id": variant and variant["id"],
        "delivery_type": product["delivery_type"]["name"],
        "price": float(Decimal(str(each)) * line.quantity),
        "individual_price": each,
    }
