"""Flagging a placed order that would otherwise wait unseen. Plain edits of a record: no I/O."""

from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.orders.tracking.observations import AT_CREATION, is_readable
from gateway.orders.transitions import set_flag
from providers.orders import ProviderOrder
from providers.port import ConnectionSettings
from schemas.review import ReviewReason


def flag_after_reply(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    seen: ProviderOrder | None,
    settings: ConnectionSettings,
    now: float,
) -> None:
    """`seen` is None if the provider answered, and did not show the order."""
    is_unreadable = fulfilment.is_open and not (seen and is_readable(fulfilment, seen))
    applies = is_unreadable and _has_waited(fulfilment.placed_at, settings.review_after, now)
    set_flag(order, fulfilment, ReviewReason.UNREADABLE, applies, now)
    flag_by_time(order, fulfilment, settings, now)


def flag_by_time(
    order: OrderRecord, fulfilment: FulfilmentRecord, settings: ConnectionSettings, now: float
) -> None:
    """Raises the flags that need no reply, so that failing reads cannot hide an order."""
    is_under_way = fulfilment.status.under_way
    # Of its create reply, nothing but the id could be read, and nothing has been read since.
    is_unread = fulfilment.observed_at == AT_CREATION and not fulfilment.provider_status
    if is_under_way and is_unread and _has_waited(fulfilment.placed_at, settings.review_after, now):
        set_flag(order, fulfilment, ReviewReason.UNREADABLE, True, now)
    missing = (
        fulfilment.awaits_codes
        and ReviewReason.UNREADABLE not in (*fulfilment.flags, *fulfilment.dismissed)
        and _has_waited(fulfilment.finished_at, settings.review_after, now)
    )
    set_flag(order, fulfilment, ReviewReason.CODES_MISSING, missing, now)
    # An earlier release kept no `moved_at`. Counting from now avoids a flood of cases on upgrade.
    if is_under_way and fulfilment.moved_at is None:
        fulfilment.moved_at = now
    overdue = is_under_way and _has_waited(fulfilment.moved_at, settings.overdue_after, now)
    set_flag(order, fulfilment, ReviewReason.OVERDUE, overdue, now)


def _has_waited(since: float | None, seconds: float, now: float) -> bool:
    return since is not None and now - since >= seconds
