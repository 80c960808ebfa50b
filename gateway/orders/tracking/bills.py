"""Holding a provider's bill against its quote. Plain functions of a record: no I/O."""

from decimal import Decimal

from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.orders.transitions import raise_flag, set_flag
from schemas.money import Money
from schemas.review import ReviewReason


def quoted_cost(order: OrderRecord, fulfilment: FulfilmentRecord) -> Money | None:
    """Before the markup, and in the bill's currency if the order has a rate for that."""
    if order.imported:
        return None
    cost, bill = fulfilment.exact_cost, fulfilment.provider_cost
    if bill and (rate := order.terms.rate(bill.currency, to=order.cost.currency)):
        return Money.rounded(cost / rate, bill.currency)
    return Money.rounded(cost, order.cost.currency)


def check_bill(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    before: Money | None,
    tolerance: Decimal,
    now: float,
    *,
    is_first: bool,
) -> None:
    """After a reply has changed the bill from `before`. Once dismissed, only a rise raises it."""
    bill, quote = fulfilment.provider_cost, quoted_cost(order, fulfilment)
    if bill is None or quote is None:
        return
    is_comparable = bill.currency == quote.currency
    # An earlier release kept no rates, and left unread some bills that are no news by now.
    if order.terms.rates is None and not (is_comparable and (before or is_first)):
        return
    if bill.amount <= (quote.amount * (1 + tolerance / 100) if is_comparable else 0):
        set_flag(order, fulfilment, ReviewReason.BILL_EXCEEDS_QUOTE, False, now)
    elif before is None or before.currency != bill.currency or bill.amount > before.amount:
        message = f"billed {bill} on a quote of {quote}"
        message += "" if is_comparable else ", and the order has no rate between the two"
        raise_flag(order, fulfilment, ReviewReason.BILL_EXCEEDS_QUOTE, now, message)
