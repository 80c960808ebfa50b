"""Comparing a provider's bill with its quote. Plain functions of a record: no I/O."""

from decimal import Decimal

from gateway.lib.errors import Unprocessable
from gateway.orders.model import attempt_prices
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


def follow_bill(order: OrderRecord, fulfilment: FulfilmentRecord, now: float) -> None:
    """Gives what another store bought the cost of its first bill, since that store's quote is lost.

    Call it after `check_bill`: a rise may be an overcharge, which a person should still see.
    """
    if not fulfilment.price_in_doubt or (bill := fulfilment.provider_cost) is None:
        return
    fulfilment.price_in_doubt = False
    rate = order.terms.rate(bill.currency, to=order.cost.currency)
    # A bill may leave out void units, and those are already taken off the total.
    if rate is None or not bill.amount or fulfilment.void_quantity:
        return
    if quoted_cost(order, fulfilment) in (None, bill):
        return
    quoted = [item.sourcing for item in fulfilment.items]
    try:
        billed = Money.rounded(bill.amount * rate, order.cost.currency)
        attempt_prices.share_cost(fulfilment, billed)
        order.reprice()
    except Unprocessable:  # too large to total, so `check_bill` has opened a case
        for item, sourcing in zip(fulfilment.items, quoted, strict=True):
            item.sourcing = sourcing
        return
    message = f"it was bought before the restore, at a cost of {billed}"
    order.note(fulfilment, now, type="notice", code="repriced", message=message)
