"""How a provider's order differs from our record of it. Plain functions of a record: no I/O."""

import msgspec

from gateway.admin.reconciliation.owners import Owner
from gateway.orders.model.records import FulfilmentRecord, ItemRecord, OrderRecord
from gateway.orders.tracking.observations import observe
from providers.orders import Concern, ProviderOrder
from schemas.reconciliation import CaseState, Discrepancy
from schemas.review import ReviewReason

_decode = msgspec.msgpack.Decoder(OrderRecord).decode


def differences(owner: Owner, seen: ProviderOrder, taken_at: float) -> list[Discrepancy]:
    """What `seen` would change, by the rules that every poll follows.

    So a record that has been brought up to date since `taken_at` differs in nothing.
    """
    if seen.status is None and not (seen.lines or seen.concerns):
        return [owner.discrepancy("status", seen.id, detail="the provider's status cannot be read")]
    copy = _decode(msgspec.msgpack.encode(owner.order))
    before, after = owner.part, copy.get_part(owner.part.id)
    observe(copy, after, seen, taken_at, taken_at)
    found = []
    if (ours := _standing(before)) != (theirs := _standing(after)):
        found.append(owner.discrepancy("status", seen.id, ours=ours, theirs=theirs))
    if before.provider_cost not in (None, after.provider_cost):
        ours, theirs = str(before.provider_cost), str(after.provider_cost)
        found.append(owner.discrepancy("amount", seen.id, ours=ours, theirs=theirs))
    return found


def case_state(fulfilment: FulfilmentRecord, *reasons: ReviewReason) -> CaseState | None:
    """The state of the fulfilment's case for any of these reasons. None if it has none."""
    if any(reason in fulfilment.flags for reason in reasons):
        return "open"
    return "closed" if any(reason in fulfilment.dismissed for reason in reasons) else None


def _standing(fulfilment: FulfilmentRecord) -> str:
    items = [_standing_of(item) for item in fulfilment.items]
    concerns = [each for each in Concern if case_state(fulfilment, ReviewReason(each))]
    return ", ".join([*(items if len(set(items)) > 1 else items[:1]), *concerns])


def _standing_of(item: ItemRecord) -> str:
    if 0 < item.void_quantity < item.quantity:
        return f"{item.status} ({item.void_quantity} of {item.quantity} void)"
    return item.status.value
