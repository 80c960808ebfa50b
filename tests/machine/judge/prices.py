"""A reward with a price is charged at that price, and never bought for more than its `max_cost`."""

from decimal import Decimal

from tests.machine.model import MAX_COST, PRICED, amount
from tests.machine.registry import check


class _Offered(set):
    """Every price that the reward has had."""


@check
def a_price_is_the_total(model):
    offered = model.state(_Offered)
    for programme in model.programmes:
        if PRICED in programme["rewards"]:
            offered.add(Decimal(programme["rewards"][PRICED]["price"]))
    for order in (each for each in model.orders if each.reward == PRICED and each.shown):
        if order.lacks_request:  # no provider knows the price
            continue
        if (total := amount(order.shown["total"])) / order.quantity not in offered:
            yield f"{order.key} shows {total} for {order.quantity}, which was never the price"


@check
def never_over_max_cost(model):
    for purchase in model.new_purchases:
        order = model.order_of(purchase.fulfilment)
        is_judged = order and order.reward == PRICED and model.was_price_known(purchase)
        if is_judged and purchase.price > MAX_COST * order.quantity:
            yield f"{order.key} was bought for {purchase.price}, which is over max_cost"
