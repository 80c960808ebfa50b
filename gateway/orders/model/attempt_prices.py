"""Which price an order was bought at, when a resend has repriced it. Plain edits: no I/O."""

from decimal import Decimal

from msgspec.structs import replace

from gateway.orders.model.records import EarlierPrice, FulfilmentRecord, OrderRecord
from providers.orders import ProviderOrder
from schemas.money import ZERO, Money


def remember(fulfilment: FulfilmentRecord, now: float) -> None:
    """Keeps the price that the unconfirmed attempts went at. Call it before changing the price."""
    attempts, earlier = fulfilment.send_state.attempts, fulfilment.earlier_prices
    if attempts > (earlier[-1].attempts if earlier else 0):
        earlier.append(_present_price(fulfilment, now))


def follow(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    seen: ProviderOrder,
    now: float,
    *,
    is_create_reply: bool,
) -> None:
    """Gives a newly linked fulfilment the price of the attempt that made its provider order."""
    prices, fulfilment.earlier_prices = fulfilment.earlier_prices, []
    if not prices or is_create_reply:
        return
    present = _present_price(fulfilment, now)
    if present.attempts > prices[-1].attempts:
        prices.append(present)
    price = _likeliest(prices, order, seen)
    if price.costs == present.costs:
        return
    for item, cost in zip(fulfilment.items, price.costs, strict=True):
        item.sourcing = replace(item.sourcing, cost=cost)
    order.reprice()
    cost_now = Money.rounded(fulfilment.exact_cost, order.cost.currency)
    message = f"an earlier attempt bought it, at a cost of {cost_now}"
    order.note(fulfilment, now, type="notice", code="repriced", message=message)


def share_cost(fulfilment: FulfilmentRecord, billed: Money) -> None:
    """Shares a bill among the items, in proportion to their quotes. Then reprice the order."""
    shares = billed.split([item.sourcing.cost.amount for item in fulfilment.items])
    for item, share in zip(fulfilment.items, shares, strict=True):
        cost = replace(item.sourcing.cost, goods=share.amount, delivery=ZERO, tax=ZERO)
        item.sourcing = replace(item.sourcing, cost=cost)


def _present_price(fulfilment: FulfilmentRecord, now: float) -> EarlierPrice:
    costs = [item.sourcing.cost for item in fulfilment.items]
    return EarlierPrice(attempts=fulfilment.send_state.attempts, until=now, costs=costs)


def _likeliest(prices: list[EarlierPrice], order: OrderRecord, seen: ProviderOrder) -> EarlierPrice:
    """The price nearest to the bill. Without a bill, the one in force when the order was made."""
    if (bill := seen.cost) and (rate := order.terms.rate(bill.currency, to=order.cost.currency)):
        billed = bill.amount * rate

        def distance(price: EarlierPrice) -> Decimal:
            return abs(sum((cost.amount for cost in price.costs), ZERO) - billed)

        return min(prices, key=distance)
    if seen.created_at is None:
        return prices[-1]
    made_at = seen.created_at.timestamp()
    return next((price for price in prices if made_at < price.until), prices[-1])
