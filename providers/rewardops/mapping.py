"""RewardOps' orders, in our words."""

from collections import Counter
from collections.abc import Container, Iterator, Mapping
from decimal import Decimal
from typing import Literal

from providers.decoding import UNREADABLE, decode, moment, money, optional_text, readable, word
from providers.markup import plain_text, web_url
from providers.orders import Concern, Note, ProviderLine, ProviderOrder
from providers.rewardops import wire
from schemas.codes import Asset
from schemas.lifecycle import PaymentStatus, Status
from schemas.money import ZERO, Money
from schemas.orders import Reason, Tracking
from schemas.places import country_code
from schemas.requests import Address, Customer, Recipient

ITEM_STATUS = {
    "pending": Status.ACCEPTED,
    "processing": Status.PROCESSING,
    "sent": Status.FULFILLED,
    "delivered": Status.DELIVERED,
    "canceled": Status.CANCELLED,
    "cancelled": Status.CANCELLED,
    "returned": Status.RETURNED,
    "rejected": Status.FAILED,
    "failed": Status.FAILED,
}
# These reasons outrank the item's status.
REASON_STATUS = {
    "cancel requested": Status.CANCEL_REQUESTED,
    "return initiated": Status.RETURN_REQUESTED,
}
PAYMENT_STATUS = {
    "preflight": PaymentStatus.PENDING,
    "pending": PaymentStatus.PENDING,
    "paid": PaymentStatus.PAID,
    "rejected": PaymentStatus.REJECTED,
    "failed": PaymentStatus.FAILED,
    "canceled": PaymentStatus.CANCELLED,
    "cancelled": PaymentStatus.CANCELLED,
    "refunded": PaymentStatus.REFUNDED,
}
# These payment statuses outrank both the item's status and its reason.
PAYMENT_OUTCOME: dict[PaymentStatus | None, Status] = {
    PaymentStatus.REFUNDED: Status.REFUNDED,
    PaymentStatus.CANCELLED: Status.CANCELLED,
    PaymentStatus.REJECTED: Status.FAILED,
    PaymentStatus.FAILED: Status.FAILED,
}
# The order's own status says nothing of its progress.
ORDER_CONCERN = {
    "pending": None,
    "partial": None,
    "stopped": Concern.STOPPED,
    "inactive": Concern.STOPPED,
}
FAILURE_CODE = {
    "out of stock": "product_unavailable",
    "invalid address": "not_deliverable",
    "insufficent balance": "insufficient_balance",  # the vendor's spelling
    "insufficient balance": "insufficient_balance",
    "insufficient escrow": "insufficient_balance",
}
NOTE_TYPE: dict[str, Literal["refund", "fee"]] = {"refund": "refund", "fee": "fee"}


def order(
    data: object, supplier_id: int | None = None, *, emailed: Container[str] = ()
) -> ProviderOrder:
    """Raises ValueError only if not even the order's id can be read.

    With `supplier_id`, other suppliers' parts are left out. `emailed` are the SKUs whose
    supplier sends the code itself.
    """
    try:
        seen = decode(data, wire.Order)
        ours = [x for x in seen.parts if supplier_id is None or x.id in (None, str(supplier_id))]
        return _full_order(seen, ours, emailed)
    except UNREADABLE:
        key = decode(data, wire.OrderKey)
        return ProviderOrder(id=key.id, reference=key.program_order_id, partial=True)


def _full_order(
    seen: wire.Order, parts: list[wire.Supplier], emailed: Container[str]
) -> ProviderOrder:
    items = [item for part in parts for item in part.items]
    states = [item.fulfillment or wire.Fulfillment() for item in items]
    payment = PAYMENT_STATUS.get(word(seen.payment_status))
    outcome = PAYMENT_OUTCOME.get(payment)
    order_words = _unfamiliar(seen.status, ORDER_CONCERN)
    order_words += _unfamiliar(seen.payment_status, PAYMENT_STATUS)
    unfamiliar, lines = list(order_words), []
    for item, state in zip(items, states, strict=True):
        item_words = _unfamiliar(state.status, ITEM_STATUS)
        item_words += _unfamiliar(item.payment_status, PAYMENT_STATUS)
        unfamiliar += item_words
        status = None if order_words or item_words else _item_status(item, state)
        lines.append(_line(item, state, outcome or status, emailed))

    concerns = [Concern.UNFAMILIAR_STATUS] if unfamiliar else []
    telling = unfamiliar or [state.status for state in states if state.status]
    if stopped := ORDER_CONCERN.get(word(seen.status)):
        concerns.append(stopped)
        telling = [str(seen.status), *unfamiliar]
    elif outcome and not unfamiliar:
        telling = [str(seen.payment_status)]
    who = seen.member or wire.Member()
    return ProviderOrder(
        id=seen.id,
        reference=seen.program_order_id,
        status=outcome,
        provider_status=", ".join(dict.fromkeys(telling)) or seen.status,
        reason=Reason(f"payment_{payment}") if outcome else _reason(states),
        lines=lines,
        partial=not lines,
        payment_status=payment,
        concerns=concerns,
        cost=_cost(parts),
        notes=list(_notes(parts)),
        customer=Customer(id=who.id, name=who.full_name, email=who.email, phone=who.phone),
        recipient=Recipient(
            name=who.full_name, email=who.email, phone=who.phone, address=_address(who.address)
        ),
        created_at=moment(seen.created_at),
        out_of_funds=any(map(_is_unfunded, states)),
    )


def _is_unfunded(state: wire.Fulfillment) -> bool:
    """Whether the programme's escrow ran out. An insufficient balance may be just one member's."""
    stopped = ITEM_STATUS.get(word(state.status)) in (Status.CANCELLED, Status.FAILED)
    return stopped and word(state.status_reason) == "insufficient escrow"


def _unfamiliar(text: str | None, table: Container[str]) -> list[str]:
    return [text] if text and word(text) not in table else []


def _item_status(item: wire.OrderItem, state: wire.Fulfillment) -> Status | None:
    return (
        PAYMENT_OUTCOME.get(PAYMENT_STATUS.get(word(item.payment_status)))
        or REASON_STATUS.get(word(state.status_reason))
        or ITEM_STATUS.get(word(state.status))
    )


def _reason(states: list[wire.Fulfillment]) -> Reason | None:
    usual = {Status.FAILED: "rejected_by_provider", Status.CANCELLED: "cancelled_by_provider"}
    for state in states:
        status, why = ITEM_STATUS.get(word(state.status)), word(state.status_reason)
        if status in usual and why not in REASON_STATUS:
            code = FAILURE_CODE.get(why, usual[status])
            return Reason(code, state.status_notes or state.status_reason)
    return None


def _line(
    item: wire.OrderItem, state: wire.Fulfillment, status: Status | None, emailed: Container[str]
) -> ProviderLine:
    has_gone = status in (Status.FULFILLED, Status.DELIVERED)
    assets = item.assets or wire.Assets()
    tracking = Tracking(
        carrier=state.carrier_name,
        number=state.carrier_tracking,
        url=web_url(state.carrier_url),
        expected_at=moment(state.carrier_delivery_date),
    )
    return ProviderLine(
        id=item.id,
        sku=item.supplier_item_id,
        name=item.name,
        quantity=item.quantity,
        status=status,
        tracking=None if tracking == Tracking() else tracking,
        assets=list(_assets(assets)),
        codes_sent=bool(assets.external) or (has_gone and item.supplier_item_id in emailed),
        instructions=plain_text(optional_text(state.instructions)) or None,
        terms=plain_text(optional_text(state.terms_and_conditions)) or None,
    )


def _assets(assets: wire.Assets) -> Iterator[Asset]:
    for code in assets.codes:
        if code.value:
            is_pin = "pin" in word(code.label).split()
            yield Asset(type="pin" if is_pin else "code", value=code.value, label=code.label)
    for link in assets.links:
        if url := web_url(link.value):
            yield Asset(type="link", value=url, label=link.label)
    for image in assets.images:
        if url := web_url(image.value):
            yield Asset(type="image", value=url, label=image.label)


def _cost(parts: list[wire.Supplier]) -> Money | None:
    """No field holds the total, so it is known only if every part is stated, in one currency."""
    costs: list[Mapping[str, wire.SupplierCost | wire.ItemCost]] = []
    for part in parts:
        costs += [part.program_cost, *(item.program_cost for item in part.items)]
    currencies = {currency.upper() for cost in costs for currency in cost}
    totals = [each.total for cost in costs for each in cost.values()]
    if len(currencies) != 1 or None in totals or not all(costs) or not all(x.items for x in parts):
        return None
    return money(sum(filter(None, totals), ZERO), currencies.pop())


def _notes(parts: list[wire.Supplier]) -> Iterator[Note]:
    # Events have no id, and two may be alike in everything.
    alike: Counter[str] = Counter()
    for part in parts:
        for event in part.order_events:
            amounts = event.amount
            if not isinstance(amounts, dict):
                amounts = dict.fromkeys(part.program_cost, amounts)
            sums = (money(x, unit) for unit in amounts for x in readable([amounts[unit]], Decimal))
            amount = next(filter(None, sums), None)
            key = f"{part.id} {event.date} {word(event.type)} {amount} {event.description}"
            alike[key] += 1
            yield Note(
                key=f"{key} {alike[key]}",
                type=NOTE_TYPE.get(word(event.type), "notice"),
                text=event.description,
                amount=amount,
                at=moment(event.date),
            )


def _address(address: wire.Address | None) -> Address | None:
    if not (address and (country := country_code(address.country_code))):
        return None
    return Address(
        line1=address.address,
        line2=address.address_2,
        city=address.city,
        region=address.country_subregion_code,
        postcode=address.postal_code,
        country=country,
    )
