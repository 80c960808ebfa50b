"""Comparing a provider's bill with its quote. Plain functions of a record: no I/O."""

from decimal import Decimal

from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.orders.transitions import raise_flag, set_flag
from schemas.money import Money
from schemas.review import ReviewReason


def quoted_cost(order: OrderRecord, fulfilment: FulfilmentRecord) -> Money | None:
    """A fulfilment's quoted cost before markup, in the bill's currency if there is a rate."""
    if order.imported or order.lacks_request:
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
    """Flags a bill that exceeds the quote. Call it when a reply changes the bill from `before`."""
    bill, quote = fulfilment.provider_cost, quoted_cost(order, fulfilment)
    if bill is None or quote is None:
        return
    is_comparable = bill.currency == quote.currency
    # An order from an earlier release has no rates, and its bill may be old but only now read. It
    # is judged only on a new or changed bill in the quote's currency.
    if order.terms.rates is None and not (is_comparable and (before or is_first)):
        return
    if bill.amount <= (quote.amount * (1 + tolerance / 100) if is_comparable else 0):
        set_flag(order, fulfilment, ReviewReason.BILL_EXCEEDS_QUOTE, False, now)
    elif before is None or before.currency != bill.currency or bill.amount > before.amount:
        message = f"billed {bill} on a quote of {quote}"
        message += "" if is_comparable else ", and the order has no rate between the two"
        raise_flag(order, fulfilment, ReviewReason.BILL_EXCEEDS_QUOTE, now, message)
