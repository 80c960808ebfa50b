"""Nothing is bought that should not be."""

from tests.machine.registry import check


def _new(model):
    pairs = ((each, model.order_of(each.fulfilment)) for each in model.new_purchases)
    return [(purchase, order) for purchase, order in pairs if order]


@check
def only_what_was_ordered(model):
    for purchase in model.new_purchases:
        if not model.order_of(purchase.fulfilment):
            yield f"{purchase.provider} sold {purchase.fulfilment}, which no accepted order has"


@check
def never_twice(model):
    for purchase, order in _new(model):
        bought = model.bought(purchase.fulfilment)
        if len(bought) > 1 + model.rash_resends[purchase.fulfilment]:
            yield f"{order.key} was bought at {' and '.join(each.provider for each in bought)}"


@check
def never_after_a_cancel(model):
    for purchase, order in _new(model):
        part = purchase.fulfilment
        for cancel in (each for each in order.cancels if part in each.fulfilments):
            until = cancel.withdrawn_at - 0.001
            since = [each for each in model.bought(part) if cancel.at < each.at < until]
            if len(since) > cancel.on_their_way[part]:
                yield f"{order.key} was bought at {purchase.provider} after its cancel"


@check
def never_unapproved(model):
    for purchase, order in _new(model):
        if order.approved is None and order.needs_approval:
            yield f"{order.key} was bought with no approval"
        if not model.was_price_known(purchase):
            continue
        lenient = max(int(each["approval"]["above"]) for each in model.programmes)
        if purchase.price > max(order.approved or 0, lenient, order.reserved):
            yield f"{order.key} was bought for {purchase.price}, which nobody approved"


@check
def never_early(model):
    for purchase, order in _new(model):
        if purchase.at < order.send_at - 0.001:
            yield f"{order.key} was bought {order.send_at - purchase.at:.0f} s before its time"


@check
def never_to_an_old_address(model):
    for purchase, order in _new(model):
        if order.email not in str(purchase.request):
            yield f"{order.key} was not sent to its corrected address, {order.email}"
