"""What a restore means for a held order. Plain edits of a record: no I/O.

Since the backup it may have been released, or cancelled. So none is sent without an operator's
word, and that word only puts it back on hold: its approval and its time still apply.
"""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from gateway.catalogue.pricing import ExactCost
from gateway.config import ProgrammeSettings
from gateway.connections import Connection
from gateway.orders import transitions
from gateway.orders.model.records import FulfilmentRecord, HandoverPlan, OrderRecord, Sourcing
from providers.listings import variant_id
from providers.orders import ProviderLine, ProviderOrder
from schemas.features import Feature
from schemas.handover import HandoverBy
from schemas.lifecycle import CodesState, Status
from schemas.orders import Reason
from schemas.review import DOUBTS, ReviewReason


def mark_possibly_sent(order: OrderRecord, since: float, now: float) -> None:
    """After a restore, flags a held order for review, or marks it unconfirmed if it is due.

    An order that is due may have been sent since the backup. Any other can only have been
    cancelled.
    """
    if (hold := order.hold) is None or not order.held_parts:
        return
    hold.restored_since = min(since, hold.restored_since or since)
    if (hold.until or 0) <= now:
        _look_for(order, hold.restored_since, now)
    for fulfilment in order.held_parts:
        transitions.raise_flag(order, fulfilment, ReviewReason.HELD_AT_RESTORE, now)


def drop_found_before_send(order: OrderRecord, since: float, now: float) -> None:
    """For an order in a store that has proved old: what a poll found since is its own purchase.

    The poll came before the proof, and took that purchase for another store's.
    """
    for fulfilment in order.parts:
        is_flagged = ReviewReason.FOUND_BEFORE_SEND in fulfilment.flags
        if is_flagged and (fulfilment.unconfirmed_at or 0) > since:
            fulfilment.unflag(ReviewReason.FOUND_BEFORE_SEND)
            fulfilment.found_before_send, fulfilment.candidates = [], []
            transitions.mark_unconfirmed_by_restore(order, fulfilment, since, now)


def possible_routes(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    programme: ProgrammeSettings | None,
    *,
    until: float,
) -> list[str]:
    """The connections to which a lost store could have sent the fulfilment before `until`."""
    if order.hold and (order.hold.until or 0) > until:
        return []
    routes = [fulfilment.provider]
    for item in fulfilment.items:
        routes += [each.provider for each in item.fallbacks]
        # A release chooses among all of a reward's routes again.
        if order.hold and programme and (reward := programme.rewards.get(item.reward or "")):
            routes += [route.provider for route in reward.routes]
    return routes


def note_sent(order: OrderRecord, shown: Mapping[str, Sequence[str]], now: float) -> None:
    """Marks all held fulfilments unconfirmed if a provider shows any: the order was released."""
    if order.hold is None:
        return
    split = sorted(each for each in shown if order.part(each) is None)
    if split or any(fulfilment.id in shown for fulfilment in order.held_parts):
        _look_for(order, order.hold.restored_since or order.created_at, now)
    # The lost release split a fulfilment, so resending the original could buy some items again.
    if split:
        message = f"a provider has some of this order's items under {', '.join(split)}"
        for fulfilment in order.parts:
            if fulfilment.send_state.outcome_unknown:
                fulfilment.reason = Reason("split_since_backup", message)
                fulfilment.found_at = sorted({name for each in split for name in shown[each]})
                transitions.raise_flag(order, fulfilment, ReviewReason.NOT_FOUND, now, message)


def may_adopt(fulfilment: FulfilmentRecord, provider: str, seen: ProviderOrder) -> bool:
    """Whether `seen` is this reward, bought on a route that the restored record does not know."""
    return (
        fulfilment.provider not in fulfilment.found_at
        and provider in fulfilment.found_at
        and fulfilment.provider_order_id is None
        and fulfilment.items[0].reward is not None
        and seen.reference == fulfilment.id
        and len({line.sku for line in seen.lines}) == 1
    )


def adopt(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    connection: Connection,
    seen: ProviderOrder,
    now: float,
) -> None:
    """Moves a reward to the product that `seen` shows. Follow it with the observation.

    The lost quote is not known, so the cost is the provider's bill, or else what was reserved.
    """
    item, line, provider = fulfilment.items[0], seen.lines[0], connection.name
    codes = _codes_to_expect(item.sourcing, line, connection)
    # Never the gateway: the lost store may have e-mailed the code, so that is done only on request.
    by = HandoverBy.PLATFORM if codes is CodesState.PENDING else HandoverBy.PROVIDER
    cost, currency = item.sourcing.cost, order.cost.currency
    if seen.cost and (rate := order.terms.rate(seen.cost.currency, to=currency)):
        cost = ExactCost(currency=currency, goods=seen.cost.amount * rate)
    item.sourcing = replace(
        item.sourcing,
        provider=provider,
        product=None,
        variant=variant_id(provider, line.sku),
        sku=line.sku,
        qualified_sku=None,
        name=line.name or item.sourcing.name,
        handle={},
        cost=cost,
        codes=codes,
        handover=HandoverPlan(by=by),
    )
    item.codes, fulfilment.provider, fulfilment.earlier_prices = item.sourcing.codes, provider, []
    order.reprice()
    order.note(fulfilment, now, type="route", code="adopted")


def hold_again(order: OrderRecord, fulfilment: FulfilmentRecord, now: float) -> None:
    """Puts a fulfilment back on hold, on an operator's word that it was not sent."""
    fulfilment.send_state.hold_again()
    fulfilment.unflag(*DOUBTS)
    fulfilment.reason = fulfilment.lookup_at = fulfilment.lookups_failing_since = None
    fulfilment.unconfirmed_at, fulfilment.candidates = None, []
    transitions.set_status(order, fulfilment, Status.HELD, now)


def _codes_to_expect(was: Sourcing, line: ProviderLine, connection: Connection) -> CodesState:
    """The old route says only whether the reward is a voucher, and not who sends it."""
    if line.assets:
        return CodesState.PENDING
    if was.codes is CodesState.NONE or (was.handover and was.handover.posted):
        return CodesState.NONE
    return CodesState.PENDING if connection.supports(Feature.CODES) else CodesState.SENT_BY_PROVIDER


def _look_for(order: OrderRecord, since: float, now: float) -> None:
    for fulfilment in order.held_parts:
        fulfilment.unflag(ReviewReason.HELD_AT_RESTORE)
        transitions.mark_unconfirmed_by_restore(order, fulfilment, since, now)
