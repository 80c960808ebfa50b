"""Writing and changing RewardOps order documents. Every unit ordered is an item of its own."""

import secrets
from collections.abc import Container, Iterator
from decimal import Decimal

import msgspec

from gateway.sandbox.calls import Json, VendorError, timestamp
from gateway.sandbox.rewardops import catalogue
from gateway.sandbox.rewardops.requests import (
    Line,
    Member,
    MemberAddress,
    NewAsset,
    NewSupplierOrder,
)
from gateway.sandbox.rewardops.switches import EMAILED_CARD, billed_prices
from schemas.places import TERRITORIES, places_meant

UNSENT = ("PENDING", "PROCESSING")
STOPPED = ("REJECTED", "RETURNED", "CANCELED", "CANCELLED", "FAILED")
CARRIER_FIELDS = ("carrier_name", "carrier_tracking", "carrier_url", "carrier_delivery_date")
# The catalogue cannot tell a buyer this, so the bill for goods differs from any quote.
_SALES_TAX = Decimal("0.08")


def new_order(id: str, reference: str | None, member: Member, payment_status: str) -> Json:
    return {
        "id": id,
        "program_order_id": reference,
        "program_id": catalogue.PROGRAM_ID,
        **dict.fromkeys(("created_at", "updated_at"), timestamp()),
        "status": "PENDING",
        "payment_status": payment_status,
        "member": msgspec.to_builtins(member) | {"id": str(member.id)},
        "suppliers": [],
    }


def add_line(
    order: Json,
    line: Line,
    item: Json,
    offered: Json,
    member: Member,
    ids: Iterator[int],
    switches: Container[str],
) -> None:
    _check_orderable(offered, member)
    currency, price = _unit_price(offered, line, switches)
    supplier = _supplier(order, offered["offer"]["supplier_id"], currency)
    terms = offered["fulfillment"]
    shipping = Decimal(terms["shipping_estimate"].get(currency, 0))
    _add(_costs(supplier, currency), "shipping", shipping * line.quantity)
    tax = price * _SALES_TAX if item["type"] == "merchandise" else Decimal(0)
    paid_for = 1 if "spend_per_unit" in switches else line.quantity
    for at in range(line.quantity):
        unit = _unit(ids, item, terms, f"NG-{order['id']}")
        unit["supplier_item_id"] = int(offered["id"])
        unit["member_paid"] = {
            each.currency_code: str(_share(each.amount, at, paid_for)) for each in line.member_spend
        }
        unit["program_cost"] = {currency: {"item": str(price), "tax": f"{tax:.2f}"}}
        if line.retail_value:
            unit["retail_value"] = {currency: str(price)}
        supplier["items"].append(unit)


def add_offsite_lines(order: Json, request: NewSupplierOrder, ids: Iterator[int]) -> None:
    supplier = _supplier(order, catalogue.SUPPLIER_ID, "USD")
    supplier["member_paid"] = _by_currency(request.member_paid)
    for line in request.items:
        item = {"name": line.name, "type": "offsite", "description": line.description, "images": []}
        costs = _by_currency(line.program_cost)
        for _ in range(line.quantity):
            unit = _unit(ids, item, {}, request.supplier_order_id)
            unit["member_paid"] = _by_currency(line.member_paid)
            unit["program_cost"] = {
                currency: cost if isinstance(cost, dict) else {"item": cost, "tax": "0.0"}
                for currency, cost in costs.items()
            }
            supplier["items"].append(unit)


def status_of(item: Json) -> str:
    return str(item["fulfillment"]["status"])


def is_refunded(item: Json) -> bool:
    return item.get("payment_status") == "REFUNDED"


def step_item(item: Json, switches: Container[str]) -> bool:
    fulfillment = item["fulfillment"]
    match status_of(item):
        case "PENDING":
            fulfillment["status"] = "PROCESSING"
        case "PROCESSING" if item["type"] == "gift_card":
            fulfillment["status"] = "DELIVERED"
        case "PROCESSING":
            parcel = f"SW{item['id'].upper()}"
            link = f"https://parcels.example/track/{parcel}"
            fulfillment.update(
                status="SENT", carrier_name="Swift Post", carrier_tracking=parcel, carrier_url=link
            )
        case "SENT":
            fulfillment["status"] = "DELIVERED"
        case _:
            return False
    issue_code(item, switches)
    return True


def issue_code(item: Json, switches: Container[str]) -> None:
    """Give a gift card that has gone out its code, unless it has assets already."""
    if "emailed_cards" in switches and item["supplier_item_id"] == EMAILED_CARD:
        return
    if item["type"] == "gift_card" and status_of(item) in ("SENT", "DELIVERED"):
        code = {"label": "Card number", "type": "PLAIN", "value": secrets.token_hex(8).upper()}
        item["assets"] = item["assets"] or {"codes": [code]}


def add_asset(item: Json, asset: NewAsset) -> Json:
    group, kind = {
        "CODE": ("codes", "PLAIN"),
        "IMAGE": ("images", "PLAIN"),
        "LINK": ("links", "DOWNLOAD" if "DOWNLOAD" in asset.type else "REDIRECT"),
        "ASSET": ("external", "EMAIL" if asset.type.startswith("E_") else "MAILED"),
    }[asset.type.rpartition("_")[2]]
    entry = {"label": asset.label, "type": kind, "value": asset.value}
    item["assets"].setdefault(group, []).append(entry)
    return entry


def add_event(supplier: Json, kind: str, description: str, amount: Decimal | None = None) -> None:
    currency = next(iter(supplier["program_cost"]))
    money = {} if amount is None else {currency: str(amount)}
    event = {"description": description, "type": kind, "date": timestamp(), "amount": money}
    supplier["order_events"].append(event)
    _add(_costs(supplier, currency), "adjustments_total", amount or Decimal(0))


def touch(order: Json, items: list[Json]) -> None:
    """Updates an order's own status from its items. It has no word for success."""
    stopped = [status_of(item).upper() in STOPPED and not is_refunded(item) for item in items]
    # The programme stopped it, so it is not shown as STOPPED.
    if order["payment_status"] in ("REJECTED", "REFUNDED"):
        stopped = [False]
    order["status"] = "STOPPED" if all(stopped) else "PARTIAL" if any(stopped) else "PENDING"
    order["updated_at"] = timestamp()


def _check_orderable(offered: Json, member: Member) -> None:
    offer, terms = offered["offer"], offered["fulfillment"]
    in_date = offer["starts_at"] <= timestamp() <= (offer["ends_at"] or "9999")
    if offered.get("availability_status", "available") != "available" or not in_date:
        raise VendorError(422, f"Supplier item {offered['id']} is not available")
    for name in terms.get("requirements") or terms.get("requirement") or ():
        if not getattr(member, name, None):
            raise VendorError(400, f"Validation failed for parameter member: {name} is required")
    if address := member.address:
        geography = offered.get("geo_targeting") or terms.get("geo_targetting") or {}
        places = _places(address)
        included = places.intersection(geography.get("include") or places)
        if not included or places.intersection(geography.get("exclude") or ()):
            raise VendorError(422, f"Supplier item {offered['id']} cannot be sent to that address")


def _places(address: MemberAddress) -> set[str]:
    """Assumed: a rule about a region covers the regions within it."""
    country, region = address.country_code, address.country_subregion_code
    known = places_meant(country, region) if region else []
    meant = [set(each) for each in known] or [{f"{country}-{region}"}]
    return {country, *TERRITORIES.get(country, ()), *set.intersection(*meant)}


def _unit_price(offered: Json, line: Line, switches: Container[str]) -> tuple[str, Decimal]:
    limits, chosen = offered.get("retail_value"), line.retail_value
    if not limits or limits["fixed_value"] is not None:
        return min(catalogue.listed_price(offered, name) for name in billed_prices(switches))
    lowest, highest = Decimal(limits["min_value"]), Decimal(limits["max_value"])
    currency = limits["currency_code"]
    if not chosen or chosen.currency_code != currency or not lowest <= chosen.amount <= highest:
        raise VendorError(422, f"retail_value must be from {lowest} to {highest} {currency}")
    return currency, chosen.amount


def _share(amount: Decimal, at: int, units: int) -> Decimal:
    """One unit's part of what was spent on a line, to as many places."""
    low, high = ((amount * count / units).quantize(amount) for count in (at, at + 1))
    return high - low


def _supplier(order: Json, id: int, currency: str) -> Json:
    suppliers: list[Json] = order["suppliers"]
    supplier = next((each for each in suppliers if each["id"] == id), None)
    if supplier is None:
        supplier = {"id": id, "name": catalogue.SUPPLIERS.get(id, "Another supplier")}
        supplier |= {"member_paid": {}, "program_cost": {}, "order_events": [], "items": []}
        suppliers.append(supplier)
    _costs(supplier, currency)
    return supplier


def _costs(supplier: Json, currency: str) -> Json:
    names = ("shipping", "handling", "handling_tax", "estimated_import_fees", "adjustments_total")
    nothing = {"currency_id": "1", **dict.fromkeys(names, "0.0")}
    costs: Json = supplier["program_cost"].setdefault(currency, nothing)
    return costs


def _add(amounts: Json, name: str, amount: Decimal) -> None:
    amounts[name] = str(Decimal(amounts.get(name, 0)) + amount)


def _by_currency(money: object) -> Json:
    """A currency map from a map, one `{currency_code, amount}` or a list of those."""
    if isinstance(money, dict) and "currency_code" not in money:
        return money
    entries = money if isinstance(money, list) else [money]
    return {
        each["currency_code"]: str(each["amount"])
        for each in entries
        if isinstance(each, dict) and each.keys() >= {"currency_code", "amount"}
    }


def _unit(ids: Iterator[int], item: Json, terms: Json, supplier_order_id: str | None) -> Json:
    return {
        "id": f"{next(ids):x}",
        "supplier_item_id": None,
        **{name: item[name] for name in ("name", "type", "description", "images")},
        "retail_value": {},
        "fulfillment": {
            "terms_and_conditions": terms.get("terms_and_conditions", ""),
            "instructions": terms.get("instructions", ""),
            "status": "PENDING",
            "status_notes": None,
            "supplier_order_id": supplier_order_id,
            **dict.fromkeys(CARRIER_FIELDS),
        },
        "assets": {},
    }
