"""Our requests, in RewardOps' words."""

from collections.abc import Mapping
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

from providers.calls import given
from providers.decoding import timestamp
from providers.orders import Line, Placement
from providers.rewardops import wire
from providers.rewardops.settings import RewardOpsSettings
from schemas.money import ZERO, Money
from schemas.places import region_code
from schemas.reading import Fault, Invalid
from schemas.requests import Recipient
from schemas.supplier import ItemUpdate, Member, SoldItem, SupplierOrderRequest

# The reference names the first flag, the vendor's SDK the second.
BY_REFERENCE = {"use_program_order_id": "true", "use_program_order_code": "true"}
# The reference has these in lower case, and payment statuses in upper.
ITEM_WORD = {
    "accepted": "pending",
    "processing": "processing",
    "fulfilled": "sent",
    "delivered": "delivered",
    "failed": "rejected",
    "returned": "returned",
    "cancelled": "canceled",
}


def order(placement: Placement, settings: RewardOpsSettings) -> dict[str, Any]:
    return given(
        program_order_id=placement.reference,
        payment_status=placement.payment_status.upper(),
        payment_status_notes=placement.payment_notes,
        detailed=True,
        accept_language=settings.language,
        member=_member(placement.customer.id, placement.recipient),
        items=[
            given(
                item_order_token=line.handle["order_token"],
                quantity=line.quantity,
                member_spend=[_spend(line, settings)],
                retail_value=line.value and _amount(line.value.currency, line.value.amount),
            )
            for line in placement.lines
        ],
    )


def refund(seen: wire.Order) -> dict[str, Any]:
    """Gives back everything that the order shows as paid, and not yet refunded."""
    return {
        "order_suppliers": [
            {
                "supplier_id": part.id,
                "fulfillment": {
                    "program_cost": _amounts({c: _fees(part, c) for c in part.program_cost}),
                    "member_paid": _amounts(part.member_paid),
                },
                "order_items": [
                    given(
                        order_item_external_id=item.id,
                        program_cost=_amounts({c: x.total for c, x in item.program_cost.items()}),
                        member_paid=_amounts(item.member_paid),
                    )
                    for item in part.items
                    if not item.is_refunded
                ],
            }
            for part in seen.parts
            if not part.is_refunded
        ]
    }


def item_update(update: ItemUpdate) -> dict[str, Any]:
    tracking, adjustment = update.tracking, update.adjustment
    return given(
        order_item_status=ITEM_WORD[update.status],
        status_reason=update.reason and update.reason.replace("_", " "),
        status_notes=update.notes,
        carrier_name=tracking.carrier,
        carrier_tracking=tracking.number,
        carrier_url=tracking.url,
        carrier_delivery_date=tracking.expected_at and timestamp(tracking.expected_at),
        adjustment_amount=adjustment and f"{adjustment.amount:f}",
        adjustment_description=adjustment and adjustment.description,
    )


def supplier_order(sale: SupplierOrderRequest, settings: RewardOpsSettings) -> dict[str, Any]:
    """The reference names these fields but not their shapes, which follow those of an order."""
    return given(
        program_id=settings.program_id,
        item_order_token=sale.catalogue_token,
        supplier_order_id=sale.reference,
        detailed=True,
        member=_member(sale.member.id, sale.member),
        member_paid=_member_paid(sale.items, settings.points_code),
        program_cost=_summed([item.cost for item in sale.items]),
        items=[
            given(
                name=item.name,
                external_supplier_id=item.sku,
                quantity=item.quantity,
                member_paid=_member_paid([item], settings.points_code),
                program_cost=_summed([item.cost]),
            )
            for item in sale.items
        ],
    )


def _member(member_id: str | None, person: Recipient | Member) -> dict[str, Any]:
    member = given(id=member_id, full_name=person.name, email=person.email, phone=person.phone)
    if (to := person.address) and to.line1:
        member["address"] = given(
            address=to.line1,
            address_2=to.line2,
            city=to.city,
            country_code=to.country,
            country_subregion_code=to.region and (region_code(to.country, to.region) or to.region),
            postal_code=to.postcode,
        )
    return member


def _fees(part: wire.Supplier, currency: str) -> Decimal:
    """A supplier's fees, leaving out any refunds of items that are among its adjustments.

    Refunded items are left out of a refund, so their adjustments must be too.
    """
    costs = part.program_cost[currency]
    items = (item.program_cost.get(currency) for item in part.items if item.is_refunded)
    refunded = sum((cost.total or ZERO for cost in items if cost), ZERO)
    return costs.total + min(refunded, max(ZERO, -costs.adjustments_total))


def _spend(line: Line, settings: RewardOpsSettings) -> dict[str, str]:
    units = line.quantity if settings.member_spend == "unit" else 1
    if settings.points_code and line.points is not None:
        points = (Decimal(line.points) / units).quantize(Decimal(1), ROUND_HALF_UP)
        return _amount(settings.points_code, points)
    spent = Money.rounded(line.total.amount / units, line.total.currency)
    return _amount(spent.currency, spent.amount)


def _member_paid(items: list[SoldItem], points_code: str | None) -> dict[str, str]:
    if amounts := [item.member_paid for item in items if item.member_paid]:
        return _summed(amounts)
    if points_code is None:
        message = "needs the connection's setting points_code"
        raise Invalid(Fault("items[0].points", message, "not_supported"))
    return {points_code: str(sum(item.points or 0 for item in items))}


def _amount(currency: str, amount: Decimal) -> dict[str, str]:
    return {"currency_code": currency, "amount": f"{amount:f}"}


def _amounts(by_currency: Mapping[str, Decimal | None]) -> list[dict[str, str]]:
    return [_amount(currency, x) for currency, x in by_currency.items() if x is not None]


def _summed(amounts: list[Money]) -> dict[str, str]:
    return {amounts[0].currency: f"{sum((each.amount for each in amounts), ZERO):f}"}
