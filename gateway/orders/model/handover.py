"""How far the hand-over of an item has got, and where it may be e-mailed. No I/O."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

from msgspec.structs import replace

from gateway.orders.model.codes import status_of
from gateway.orders.model.records import HandoverPlan, HandoverRecord, ItemRecord, OrderRecord
from schemas.codes import Asset, IssuedStatus
from schemas.handover import HandoverBy, HandoverMode, HandoverStatus
from schemas.lifecycle import CodesState, Status
from schemas.requests import Customer, Recipient

_HAS_GONE = (Status.FULFILLED, Status.DELIVERED, Status.PARTIALLY_FULFILLED)


class EmailOwner(Enum):
    """Whose e-mail address an order has for its recipient."""

    RECIPIENT = auto()
    # Filled in from the customer, though the recipient is somebody else.
    CUSTOMER = auto()
    NOBODY = auto()


def email_owner(recipient: Recipient, customer: Customer) -> EmailOwner:
    """`recipient` is as the caller gave it, with no address filled in."""
    if recipient.email:
        return EmailOwner.RECIPIENT
    if not customer.email:
        return EmailOwner.NOBODY
    has_other_name = recipient.name and _plain(recipient.name) != _plain(customer.name or "")
    has_other_id = recipient.id and recipient.id != customer.id
    return EmailOwner.CUSTOMER if has_other_name or has_other_id else EmailOwner.RECIPIENT


def recipient_as_given(order: OrderRecord) -> Recipient:
    """The recipient, without an e-mail address that may have been filled in from the customer."""
    recipient = order.recipient
    is_filled_in = recipient.email == order.customer.email and not order.recipient_email_given
    return replace(recipient, email=None) if is_filled_in else recipient


def own_email(order: OrderRecord) -> str | None:
    """The address to which the gateway may e-mail the order's codes."""
    is_own = email_owner(recipient_as_given(order), order.customer) is EmailOwner.RECIPIENT
    return order.recipient.email if is_own else None


def handover_of(item: ItemRecord) -> HandoverRecord | None:
    """None if the item was imported, is from an earlier release, or ended with nothing sent."""
    handover, plan = item.handover, item.sourcing.handover
    if handover is None and plan:
        handover = HandoverRecord(by=plan.by)
    is_done = handover and handover.status in (HandoverStatus.SENT, HandoverStatus.COLLECTED)
    return None if item.status.costs_nothing and not is_done else handover


def valid_assets(item: ItemRecord) -> list[Asset]:
    return [a for at, a in enumerate(item.assets) if status_of(item, at) is IssuedStatus.VALID]


def awaits_handover(item: ItemRecord) -> bool:
    """Whether it has a valid code that the platform or the gateway has yet to hand over."""
    handover = item.handover
    return (
        handover is not None
        and handover.status is HandoverStatus.WAITING
        and bool(valid_assets(item))
    )


def has_failed(item: ItemRecord) -> bool:
    """Whether its e-mail could not be sent, and it still has a valid code."""
    handover = item.handover
    return (
        handover is not None
        and handover.status is HandoverStatus.FAILED
        and bool(valid_assets(item))
    )


def is_owed(item: ItemRecord, now: float) -> bool:
    """Whether a `handover` setting promised a code that is unexpired and has gone to nobody.

    Without the setting, a provider may be sending the codes that the platform never reads.
    """
    plan = item.sourcing.handover
    if not (plan and plan.mode and (awaits_handover(item) or has_failed(item))):
        return False
    ends = (asset.grace_expires_at or asset.expires_at for asset in valid_assets(item))
    return any(end is None or end.timestamp() > now for end in ends)


def mark(item: ItemRecord, by: HandoverBy, status: HandoverStatus, now: float) -> None:
    item.handover = HandoverRecord(by=by, status=status, at=now)


def infer_plan(item: ItemRecord) -> None:
    """For a recovered item. Never the gateway: the lost store may have e-mailed the code."""
    if item.sourcing.handover:
        return
    if item.assets:
        item.sourcing = replace(item.sourcing, handover=HandoverPlan(by=HandoverBy.PLATFORM))
    elif item.codes is CodesState.SENT_BY_PROVIDER or item.tracking:
        item.sourcing = replace(item.sourcing, handover=HandoverPlan(by=HandoverBy.PROVIDER))


def follow(item: ItemRecord, had: Sequence[Asset], now: float) -> None:
    """Moves the hand-over on after news from the provider. `had` is the valid assets before it."""
    if (plan := item.sourcing.handover) is None:
        return
    by = plan.by
    if item.codes is CodesState.SENT_BY_PROVIDER:
        by = HandoverBy.PROVIDER
    elif item.assets and item.sourcing.codes is CodesState.NONE and not plan.posted:
        # The catalogue promised no code. One has come, and nothing says that it was sent.
        by = HandoverBy.GATEWAY if plan.mode is HandoverMode.EMAIL else HandoverBy.PLATFORM

    handover = item.handover
    if by is HandoverBy.PROVIDER:
        if item.status in _HAS_GONE and handover is None:
            mark(item, by, HandoverStatus.SENT, now)
    # Once waiting, a further code keeps the first one's time, so that it cannot put off an alert.
    elif _has_more(valid_assets(item), had) and not (had and awaits_handover(item)):
        mark(item, by, HandoverStatus.WAITING, now)


def is_uncollected(item: ItemRecord) -> bool:
    """Whether a read of its codes counts as their hand-over: nobody else is going to send them."""
    if (handover := item.handover) is None:
        return False
    if handover.status is HandoverStatus.FAILED:
        return bool(valid_assets(item))
    return handover.by is HandoverBy.PLATFORM and awaits_handover(item)


def collect(read: OrderRecord, order: OrderRecord, now: float) -> None:
    """Notes that a caller was given the codes in `read`. Any that came since are still to do."""
    shown = {item.position: valid_assets(item) for item in read.items}
    for item in filter(is_uncollected, order.items):
        if not _has_more(valid_assets(item), shown[item.position]):
            mark(item, HandoverBy.PLATFORM, HandoverStatus.COLLECTED, now)


def _has_more(assets: Sequence[Asset], than: Sequence[Asset]) -> bool:
    """Counted, not merely compared: two cards of one item may have the same PIN."""
    these, those = (Counter((a.type, a.value) for a in each) for each in (assets, than))
    return bool(these - those)


def _plain(name: str) -> list[str]:
    return name.casefold().split()
