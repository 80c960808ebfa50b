"""What a provider's word adds to a recovered order that still lacks its request. No I/O."""

from collections import defaultdict
from decimal import Decimal

from msgspec.structs import replace

from gateway.catalogue.pricing import ExactCost
from gateway.orders.model.records import (
    NO_CURRENCY,
    FulfilmentRecord,
    ItemRecord,
    OrderRecord,
    Sourcing,
)
from gateway.orders.transitions import set_flag
from providers.listings import variant_id
from providers.orders import ProviderLine, ProviderOrder
from schemas.money import ZERO
from schemas.review import ReviewReason


def item_for(order: OrderRecord, provider: str, sku: str, name: str, quantity: int) -> ItemRecord:
    """An item with no cost yet, in the order's next position."""
    cost = ExactCost(currency=order.cost.currency, goods=ZERO)
    return ItemRecord(
        position=max((item.position + 1 for item in order.items), default=0),
        quantity=quantity,
        sourcing=Sourcing(
            provider=provider, variant=variant_id(provider, sku), sku=sku, name=name, cost=cost
        ),
    )


def fill_in(order: OrderRecord, part: FulfilmentRecord, seen: ProviderOrder, now: float) -> None:
    """Takes the items and the cost, if they are still unknown. A case stands while either is."""
    if "items" in part.unknown and seen.lines:
        _take_items(order, part, seen)
    if "cost" in part.unknown and "items" not in part.unknown:
        _take_cost(order, part, seen)
    lacking = " and ".join(each for each in part.unknown if each != "quantity")
    message = f"the provider's copy does not give its {lacking}"
    set_flag(order, part, ReviewReason.NOT_REBUILT, bool(lacking), now, message)


def _take_items(order: OrderRecord, part: FulfilmentRecord, seen: ProviderOrder) -> None:
    rows_by_sku: defaultdict[str, list[ProviderLine]] = defaultdict(list)
    for row in seen.lines:
        rows_by_sku[row.sku].append(row)
    status, part.items = part.status, []
    for sku, rows in rows_by_sku.items():
        quantity = sum(row.quantity or 1 for row in rows)
        part.items.append(item := item_for(order, part.provider, sku, rows[0].name, quantity))
        item.status = status
    part.unknown.remove("items")
    if all(row.quantity for row in seen.lines):
        part.unknown.remove("quantity")


def _take_cost(order: OrderRecord, part: FulfilmentRecord, seen: ProviderOrder) -> None:
    """The bill is for the whole fulfilment, so its items share it by quantity."""
    if (bill := seen.cost) is None:
        return
    currency = bill.currency if order.cost.currency == NO_CURRENCY else order.cost.currency
    if (rate := order.terms.rate(bill.currency, to=currency)) is None:
        return
    for item in order.items:
        item.sourcing = replace(item.sourcing, cost=replace(item.sourcing.cost, currency=currency))
    shares = bill.split([Decimal(item.quantity) for item in part.items])
    for item, share in zip(part.items, shares, strict=True):
        cost = ExactCost(currency=currency, goods=share.amount * rate)
        item.sourcing = replace(item.sourcing, cost=cost)
    part.unknown.remove("cost")
    order.reprice()
