"""Orders and codes, from our words to GiftPro's and back."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import Any

from providers.calls import given
from providers.decoding import (
    UNREADABLE,
    decode,
    moment,
    money,
    optional_text,
    readable,
    word,
)
from providers.giftpro import wire
from providers.giftpro.prices import value_option
from providers.giftpro.replies import many
from providers.giftpro.settings import GiftProSettings
from providers.markup import plain_text
from providers.orders import Concern, Note, Placement, ProviderLine, ProviderOrder
from schemas.codes import Asset, BalanceEvent, CodeDetails, CodeStatus
from schemas.lifecycle import PaymentStatus, Status
from schemas.places import country_code, country_name, fold
from schemas.requests import Address, Customer, OrderUpdate, Recipient

ORDER_STATUS = {"complete": Status.FULFILLED}
CODE_STATUS = {
    "valid": CodeStatus.VALID,
    "grace period": CodeStatus.GRACE_PERIOD,
    "in grace period": CodeStatus.GRACE_PERIOD,
    "partially redeemed": CodeStatus.PARTIALLY_REDEEMED,
    "redeemed": CodeStatus.REDEEMED,
    "void": CodeStatus.VOID,
    "chargeback": CodeStatus.CHARGEBACK,
    "not yet valid": CodeStatus.NOT_YET_VALID,
    "expired": CodeStatus.EXPIRED,
}
SPENDABLE = (CodeStatus.VALID, CodeStatus.GRACE_PERIOD, CodeStatus.PARTIALLY_REDEEMED)
# Balance events that leave an order as it was: its sale, and the spending of its vouchers.
ROUTINE_EVENTS = ("activation", "redeemed", "unredeemed")


def order_form(placement: Placement, settings: GiftProSettings) -> dict[str, str]:
    recipient, options = placement.recipient, placement.options
    form: dict[str, str] = given(
        domainID=str(settings.domain_id),
        methodID=options.delivery_method or settings.method_id,
        paymentReferenceID=placement.reference,
        email=recipient.email,
        customerName=placement.customer.name if options.gift else recipient.name,
        complimentary=flag(options.complimentary or None),
        sendConfirmationEmail=flag(options.confirmation_email),
    )
    form |= _address_fields("billingAddress", options.billing_address)
    if settings.takes_address(options.delivery_method):
        form |= _address_fields("deliveryAddress", recipient.address, recipient.name)
    # There is no quantity: each voucher is an item.
    units = (line for line in placement.lines for _ in range(line.quantity))
    for at, line in enumerate(units):
        chosen = value_option(line.value, line.handle) if line.value else {}
        form[f"items[{at}][productID]"] = line.sku
        for key, value in (line.options | chosen).items():
            form[f"items[{at}][options][{key}]"] = value
        if line.message:
            form[f"items[{at}][personalMessage][0]"] = line.message
    return form


def update_form(update: OrderUpdate) -> dict[str, str]:
    recipient = update.recipient
    return (
        given(customerName=update.customer.name or recipient.name, email=recipient.email)
        | _address_fields("billingAddress", update.billing_address)
        | _address_fields("deliveryAddress", recipient.address, recipient.name)
    )


def flag(value: bool | None) -> str | None:
    # A form parser could take the word "false" for true.
    return None if value is None else str(int(value))


def order(data: object, rows: list[Any], zone: tzinfo) -> ProviderOrder:
    """Raises ValueError only if not even the order's id can be read."""
    try:
        return _full_order(decode(data, wire.Order), rows, zone)
    except UNREADABLE:
        key = decode(data, wire.OrderKey)
        return ProviderOrder(id=key.order_id, reference=key.payment_reference_id, partial=True)


def changed_by(events: list[wire.OrderEvent]) -> list[ProviderOrder]:
    ids = (event.order.order_id for event in events if word(event.type) not in ROUTINE_EVENTS)
    return [ProviderOrder(id=id, partial=True) for id in dict.fromkeys(ids)]


def code_details(connection: str, data: object, zone: tzinfo) -> CodeDetails:
    code = decode(data, wire.Code)
    status = CODE_STATUS.get(word(code.status), CodeStatus.UNKNOWN)
    balances = {
        name.upper(): x for name, x in (code.balances.current if code.balances else {}).items()
    }
    currency = (code.currency_code or next(iter(balances), "")).upper()
    events = readable(many(code.redeem_history or []), wire.BalanceEvent)
    return CodeDetails(
        provider=connection,
        name=code.name,
        status=status,
        provider_status=code.status,
        spendable=status in SPENDABLE and balances.get(currency) != 0,
        balance=money(balances.get(currency), currency),
        partially_redeemable=code.partially_redeemable,
        valid_from=moment(code.valid_from_date, zone),
        expires_at=moment(code.expiry_date, zone),
        history=[balance_event(event, zone, currency) for event in events],
        grace_expires_at=moment(optional_text(code.grace_expiry_date), zone),
        instructions=plain_text(optional_text(code.redeem_instructions)) or None,
        terms=plain_text(optional_text(code.terms_and_conditions)) or None,
    )


def end_of_grace(code: str, rows: list[Any], zone: tzinfo) -> datetime | None:
    own = (row for row in readable(rows, wire.Row) if fold(row.redeem_code or "") == fold(code))
    return next((moment(optional_text(row.grace_expiry_date), zone) for row in own), None)


def balance_event(event: wire.BalanceEvent, zone: tzinfo, currency: str | None) -> BalanceEvent:
    currency = event.currency_code or currency
    amount = event.redeemed_value if event.amount is None else event.amount
    return BalanceEvent(
        id=event.event_id,
        type=word(event.type or event.status).replace(" ", "_") or "unknown",
        # GiftPro's own examples disagree on the sign.
        amount=money(amount and abs(amount), currency),
        balance=money(event.balance, currency),
        at=moment(event.created or event.last_changed, zone),
    )


def _full_order(seen: wire.Order, entries: list[Any], zone: tzinfo) -> ProviderOrder:
    rows = decode(entries, list[wire.Row])
    status = Status.REFUNDED if seen.refunded else ORDER_STATUS.get(word(seen.status))
    if status is Status.FULFILLED and rows and all(word(row.status) == "void" for row in rows):
        status = Status.CANCELLED
    words = [text for text in (seen.status, *(row.status for row in rows)) if text]
    disputed = [text for text in words if word(text) == "chargeback"]
    unfamiliar = [row.status for row in rows if row.status and word(row.status) not in CODE_STATUS]
    if seen.status and status is None and seen.status not in disputed:
        unfamiliar.insert(0, seen.status)
    concerns = {Concern.CHARGEBACK: disputed, Concern.UNFAMILIAR_STATUS: unfamiliar}
    voided = [rows[0].status] if status is Status.CANCELLED else []
    return ProviderOrder(
        id=seen.order_id,
        reference=seen.payment_reference_id,
        status=status,
        provider_status=next(iter([*disputed, *unfamiliar, *voided]), seen.status),
        lines=[_line(row, status, zone) for row in rows],
        partial=not rows,
        payment_status=PaymentStatus.REFUNDED if seen.refunded else None,
        concerns=[concern for concern, evidence in concerns.items() if evidence],
        cost=money(seen.total, seen.currency_code),
        customer=Customer(name=seen.customer_name, email=seen.email_address),
        recipient=Recipient(
            name=seen.delivery_name or seen.customer_name,
            email=seen.email_address,
            address=_address(seen),
        ),
        created_at=moment(seen.date_created, zone),
        notes=list(_transactions(seen, zone)),
        dispatch_due=_dispatch_due(seen, status),
    )


def _transactions(seen: wire.Order, zone: tzinfo) -> Iterator[Note]:
    try:
        entries = many(seen.transactions or [])
    except UNREADABLE:
        return
    alike = Counter[str]()
    for each in readable(entries, wire.Transaction):
        created = each.created or each.date_created
        key = each.transaction_id or f"{each.type} {each.amount} {created}"
        alike[key] += 1
        yield Note(
            key=f"transaction {key} {alike[key]}",
            type="refund" if word(each.type) == "refund" else "notice",
            text=each.type,
            amount=money(
                each.amount and abs(each.amount), each.currency_code or seen.currency_code
            ),
            at=moment(created, zone),
        )


def _dispatch_due(seen: wire.Order, status: Status | None) -> bool | None:
    by_post = next(readable([seen.delivery_method_requires_fulfillment], bool), None)
    if not by_post:
        return by_post
    if status and status.costs_nothing:
        return False
    posted = (*readable([seen.fulfillment], bool), *readable([seen.fulfillment], Decimal))
    return not posted[0] if posted else None


def _line(row: wire.Row, status: Status | None, zone: tzinfo) -> ProviderLine:
    if status is Status.FULFILLED and row.status:
        # A voucher that has been spent or has expired was still delivered.
        if word(row.status) == "void":
            status = Status.CANCELLED
        elif word(row.status) not in CODE_STATUS:
            status = None
    asset = Asset(
        type="code",
        value=row.redeem_code or "",
        valid_from=moment(optional_text(row.valid_from_date), zone),
        expires_at=moment(row.expiry_date, zone),
        grace_expires_at=moment(optional_text(row.grace_expiry_date), zone),
    )
    return ProviderLine(
        id=row.row_id,
        sku=row.product_id,
        name=row.name,
        quantity=1,
        status=status,
        assets=[asset] if row.redeem_code else [],
        codes_void=word(row.status) == "chargeback",
    )


def _address(seen: wire.Order) -> Address | None:
    if not (country := country_code(seen.delivery_address_country)):
        return None
    return Address(
        line1=seen.delivery_address_line1,
        line2=seen.delivery_address_line2,
        city=seen.delivery_address_locality,
        region=seen.delivery_address_county,
        postcode=seen.delivery_address_postcode,
        country=country,
    )


def _address_fields(field: str, address: Address | None, name: str | None = None) -> dict[str, str]:
    if address is None or address.line1 is None:
        return {}
    # Blank lines are sent too, or an update would keep those of the old address.
    lines = given(
        name=name,
        line1=address.line1,
        line2=address.line2 or "",
        locality=address.city or "",
        county=address.region or "",
        postcode=address.postcode or "",
        country=country_name(address.country),
    )
    return {f"{field}[{key}]": value for key, value in lines.items()}
