"""Whether the order that a provider shows under an id is still the one that we placed.

Ids repeat between accounts, and a connection can be pointed at another account. A provider
may show our reference in one kind of reply and not in another, so a missing one says nothing: the
order is then known by its recipient and the time that it was made.
"""

from gateway.lib.ids import key_in
from gateway.orders.model.records import FULFILMENT_PREFIX, FulfilmentRecord, OrderRecord
from providers.matching import CLOCK_SLACK, same_recipient
from providers.orders import ProviderOrder

# Time zones differ by multiples of this, and a connection's `time_zone` can be corrected.
_ZONE_STEP = 900
_ROUNDING = 2


def difference(order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder) -> str | None:
    """What shows it to be another order, in words. None if nothing does."""
    if seen.reference:
        known = _known_references(fulfilment)
        if seen.reference in (fulfilment.id, *known):
            return None
        if known or key_in(seen.reference, FULFILMENT_PREFIX):
            return "now has another reference"
    if _has_same_recipient(order, fulfilment, seen) is False:
        return "now has another recipient"
    if _has_same_time(order, fulfilment, seen) is False:
        return "was made at another time"
    return None


def shows_too_little(order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder) -> bool:
    """Whether it lacks what a full read would be judged by."""
    if seen.reference or not seen.partial:
        return False
    return not (
        _has_same_recipient(order, fulfilment, seen) or _has_same_time(order, fulfilment, seen)
    )


def remember(order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder) -> None:
    """Keeps what later reads are compared with, from an order that is known to be ours."""
    known = _known_references(fulfilment)
    if seen.reference and seen.reference not in known:
        known.insert(0 if seen.reference == fulfilment.id else len(known), seen.reference)
        fulfilment.provider_reference, *fulfilment.other_references = known
    if seen.created_at and fulfilment.provider_created_at is None:
        fulfilment.provider_created_at = seen.created_at.timestamp()
    if same_recipient(order.recipient, seen.recipient) is False:
        fulfilment.recipient_may_differ = True


def accept(order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder) -> None:
    """On an operator's word that this is our order, later reads are compared with it."""
    if seen.created_at:
        fulfilment.provider_created_at = None
    remember(order, fulfilment, seen)


def _known_references(fulfilment: FulfilmentRecord) -> list[str]:
    first = fulfilment.provider_reference
    return [first, *fulfilment.other_references] if first else []


def _has_same_recipient(
    order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder
) -> bool | None:
    """None if there is nothing to compare, as after an erasure."""
    if fulfilment.recipient_may_differ or _may_have_been_forced(fulfilment):
        return None
    return same_recipient(order.recipient, seen.recipient)


def _has_same_time(
    order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder
) -> bool | None:
    if seen.created_at is None:
        return None
    made_at, slack = seen.created_at.timestamp(), CLOCK_SLACK.total_seconds()
    if fulfilment.provider_created_at is not None:
        gap = abs(made_at - fulfilment.provider_created_at)
        return gap <= slack and (gap + _ROUNDING) % _ZONE_STEP <= 2 * _ROUNDING
    placed_at = fulfilment.placed_at or order.created_at
    earliest = min(order.placed_no_earlier_than(fulfilment).timestamp(), placed_at)
    is_late_enough = made_at >= earliest - slack or _may_have_been_forced(fulfilment)
    return is_late_enough and made_at <= placed_at + slack


def _may_have_been_forced(fulfilment: FulfilmentRecord) -> bool:
    """An operator's link from an earlier release, which kept nothing of what was linked."""
    return (
        fulfilment.linked_by_operator
        and fulfilment.provider_created_at is None
        and fulfilment.provider_reference != fulfilment.id
    )
