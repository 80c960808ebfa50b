"""Orders, from our words to GPS's and back."""

from typing import Any

from providers.calls import given
from providers.decoding import UNREADABLE, decode, moment, optional_text, price, word
from providers.gps import wire
from providers.gps.catalogue import CURRENCY
from providers.markup import web_url
from providers.orders import Concern, Note, Placement, ProviderLine, ProviderOrder
from schemas.lifecycle import Status
from schemas.money import Money
from schemas.orders import Reason, Tracking
from schemas.places import country_code, country_name, fold
from schemas.requests import Address, Customer, Recipient

ORDER_STATUS = {
    "pending": Status.ACCEPTED,
    "processing": Status.PROCESSING,
    "dispatched": Status.FULFILLED,
    "despatched": Status.FULFILLED,
    "cancel requested": Status.CANCEL_REQUESTED,
    "cancelled": Status.CANCELLED,
    "pending return": Status.RETURN_REQUESTED,
    "unable to fulfill": Status.FAILED,
}


def order_body(placement: Placement, programme_ref: str | None) -> dict[str, Any]:
    customer, recipient, lines = placement.customer, placement.recipient, placement.lines
    handle, country = lines[0].handle, str(recipient.destination)
    points = [line.points for line in lines if line.points is not None]
    order = given(
        programme_ref=placement.options.programme_ref or programme_ref,
        product_id=handle["product_id"],
        remote_order=placement.reference,
        pingback_url=placement.pingback_url,
        points=sum(points) if points else None,
        customer_name=customer.name,
        customer_email=customer.email,
        customer_phone=customer.phone or recipient.phone,
        recipient_name=recipient.name,
        recipient_email=recipient.email,
        recipient_phone=recipient.phone,
        country=handle.get(country) or country_name(country),
        delivery_instructions=placement.options.delivery_instructions,
    )
    if (to := recipient.address) and to.line1:
        label = (to.company, to.line1, to.line2, to.city, to.region, to.postcode)
        order |= given(
            customer_address_1=to.line1,
            customer_address_2=to.line2,
            town=to.city,
            postcode=to.postcode,
            recipient_address="\n".join(filter(None, label)),
        )
    items = (given(name=x.name, sku=x.sku, quantity=x.quantity, points=x.points) for x in lines)
    return {
        "order": order,
        "line_items": {str(at): {"line_item": item} for at, item in enumerate(items)},
    }


def order(data: object) -> ProviderOrder:
    """Raises ValueError only if not even the order's id can be read."""
    try:
        seen = decode(data, wire.Order)
        return _full_order(seen, _bill(data, seen))
    except UNREADABLE:
        key = decode(data, wire.OrderKey)
        return ProviderOrder(id=key.id, reference=key.remote_order, partial=True)


def _bill(data: object, seen: wire.Order) -> Money | None:
    """An order's bill. Assumed: no field has the total, so it is worked out as a quote is.

    `price` is taken to be for all the units, before tax, and in the catalogue's currency.
    """
    quantities = [1] if seen.voucher else [line.quantity or 0 for line in seen.line_items]
    if not (quantities and all(quantities)):
        return None
    try:
        prices = decode(data, wire.OrderPrices)
        goods = prices.price * (1 + prices.product_vat_rate / 100)
        delivery = prices.delivery_charge * (1 + prices.delivery_vat_numeric / 100)
        return price(goods + delivery * sum(quantities), CURRENCY)
    except UNREADABLE:
        return None


def _full_order(seen: wire.Order, bill: Money | None) -> ProviderOrder:
    status = ORDER_STATUS.get(word(seen.state))
    tracking = Tracking(
        number=seen.tracking_id,
        url=web_url(seen.tracking_url),
        dispatched_at=moment(seen.dispatch_date),
    )
    return ProviderOrder(
        id=seen.id,
        number=optional_text(seen.number),
        reference=seen.remote_order,
        status=status,
        provider_status=seen.state,
        reason=Reason("rejected_by_provider") if status is Status.FAILED else None,
        lines=[
            ProviderLine(
                id=line.id,
                sku=line.sku,
                name=line.name,
                quantity=line.quantity,
                status=status,
                tracking=None if tracking == Tracking() else tracking,
                codes_sent=seen.voucher and status is Status.FULFILLED,
            )
            for line in seen.line_items
        ],
        partial=seen.state is None,
        concerns=[Concern.UNFAMILIAR_STATUS] if seen.state and status is None else [],
        cost=bill,
        notes=[
            Note(
                key=comment.id or f"{comment.created_at} {comment.content}",
                text=comment.content,
                at=moment(comment.created_at),
            )
            for comment in seen.comments
        ],
        customer=Customer(
            id=seen.remote_user_id,
            name=seen.customer_name,
            email=seen.customer_email,
            phone=seen.customer_phone,
        ),
        recipient=Recipient(
            name=seen.recipient_name or seen.customer_name,
            email=seen.recipient_email or seen.customer_email,
            phone=seen.recipient_phone or seen.customer_phone,
            address=_address(seen),
            country=country_code(seen.country_name),
        ),
        delivery_instructions=seen.delivery_instructions,
        created_at=moment(seen.created_at),
    )


def _address(seen: wire.Order) -> Address | None:
    if not (seen.customer_address_1 and (country := country_code(seen.country_name))):
        return None
    # Only the address label has room for a company, which goes before the first line.
    label = [line.strip() for line in (seen.recipient_address or "").splitlines()]
    return Address(
        company=label[0] if label[1:2] == [seen.customer_address_1] else None,
        line1=seen.customer_address_1,
        line2=seen.customer_address_2,
        city=seen.town,
        region=_region(seen, label, country),
        postcode=seen.postcode,
        country=country,
    )


def _region(seen: wire.Order, label: list[str], country: str) -> str | None:
    """The region, read from the address label: what follows the town, less postcode and country."""
    lines = [fold(line) for line in label]
    try:
        street = lines.index(fold(seen.customer_address_1 or ""))
        town = lines.index(fold(seen.town or "\n"), street + 1)
    except ValueError:
        return None
    others = {fold(x) for x in ("", seen.postcode or "", seen.country_name, country_name(country))}
    return ", ".join(line for line in label[town + 1 :] if fold(line) not in others) or None
