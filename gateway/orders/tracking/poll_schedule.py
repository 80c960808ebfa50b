"""How soon to ask a provider again. The older an order, the less often."""

import math
import random

from gateway.connections import Connection
from gateway.ledger.send_state import SendState
from gateway.orders.model.records import FulfilmentRecord
from providers.port import ConnectionSettings
from schemas.lifecycle import Status
from schemas.review import ReviewReason

# In poll intervals: six hours and a day, at the default of a minute.
_SLOWEST_OPEN = 360
_SLOWEST_FINISHED = 1440
_FASTEST_FINISHED = 10
_SLOWEST_AFTER_FAILURE = 10
# Also in poll intervals, for the reads that back up a change list: 15 minutes to a week.
_FASTEST_BACKSTOP = 15
_SLOWEST_BACKSTOP = 7 * 1440


def feed_interval(connection: Connection, *, pinged: bool = False) -> float:
    """Seconds between two polls of a feed. `pinged`: pingbacks are announcing its changes."""
    adapter = connection.adapter
    relaxed = adapter.feed_interval_with_pingbacks if pinged else None
    return connection.settings.feed_interval or relaxed or adapter.feed_interval


def next_watch(
    fulfilment: FulfilmentRecord, settings: ConnectionSettings, now: float
) -> float | None:
    """When a placed order's next turn to be read comes, if ever."""
    interval = settings.poll_interval
    age = now - (fulfilment.placed_at or now)
    slowest = min(interval * _SLOWEST_OPEN, settings.recheck_interval)
    if fulfilment.awaits_codes:
        return _after(now, age / 4, min(interval, 1), slowest)
    if not fulfilment.is_open and end_of_watch(fulfilment, settings, now) is None:
        return None
    if fulfilment.stale_since is not None:
        return _after(now, min(age / 10, now - fulfilment.stale_since), interval, slowest)
    if fulfilment.finished_at is None:
        return _after(now, age / 10, interval, slowest)
    finished_for = now - fulfilment.finished_at
    return _after(now, finished_for / 2, interval * _FASTEST_FINISHED, interval * _SLOWEST_FINISHED)


def end_of_watch(
    fulfilment: FulfilmentRecord, settings: ConnectionSettings, now: float
) -> float | None:
    """Until when a finished order is watched. None if that is over."""
    end = (fulfilment.finished_at or now) + settings.watch_for
    return end if now < end and fulfilment.status is not Status.REFUNDED else None


def next_backstop(fulfilment: FulfilmentRecord, settings: ConnectionSettings) -> float:
    """When to read an order even though a change list works, since a list may omit changes."""
    interval, read_at = settings.poll_interval, fulfilment.current_at
    # A read may close a case, and so spare a person. An overdue order could wait for months.
    is_in_doubt = any(flag is not ReviewReason.OVERDUE for flag in fulfilment.flags)
    if is_in_doubt or fulfilment.awaits_codes or fulfilment.stale_since is not None:
        return 0
    if fulfilment.finished_at is None:
        pause = 3 * (read_at - (fulfilment.placed_at or read_at))
        fastest = min(interval * _FASTEST_BACKSTOP, settings.review_after)
        # So that no order is called overdue on the list's word alone.
        slowest = min(interval * _SLOWEST_BACKSTOP, settings.overdue_after / 2)
        return read_at + min(max(pause, fastest), slowest)
    end = fulfilment.finished_at + settings.watch_for
    if fulfilment.status.costs_nothing:
        return end
    # Posting a voucher changes no balance, and so is on no list.
    pause = 0 if fulfilment.dispatch_due else 6 * (read_at - fulfilment.finished_at)
    return min(read_at + max(pause, interval * _SLOWEST_FINISHED), end)


def watch_after_skip(
    fulfilment: FulfilmentRecord, settings: ConnectionSettings, now: float
) -> float:
    """An order's next turn, after a read was skipped for the change list, in case that fails."""
    interval = settings.poll_interval
    age = now - (fulfilment.finished_at or fulfilment.placed_at or now)
    slowest = _SLOWEST_OPEN if fulfilment.finished_at is None else _SLOWEST_FINISHED / 2
    due = _after(now, age, interval, min(interval * slowest, settings.recheck_interval))
    return min(due, next_backstop(fulfilment, settings))


def next_lookup(
    send_state: SendState,
    settings: ConnectionSettings,
    now: float,
    *,
    failing_since: float | None = None,
    no_later_than: float | None = None,
    shares_calls: bool = False,
) -> float | None:
    """When to look again for an attempt of unknown outcome. Until it is settled, always.

    `shares_calls`: one list, which reaches back to the oldest, answers all that are due at once.
    """
    interval = settings.poll_interval
    age = now - (send_state.last_sent_at or now)
    if not send_state.outcome_unknown and age > settings.watch_for:
        return None
    pause = age / 4
    if failing_since is not None:  # nothing was learnt, so the order's age is no reason to wait
        pause = min(pause, now - failing_since, interval * _SLOWEST_AFTER_FAILURE)
    shortest, longest = min(interval, 1), interval * _SLOWEST_OPEN
    if shares_calls and pause >= 2 * shortest:
        due = _shared_moment(now, min(pause, longest), longest)
    else:
        due = _after(now, pause, shortest, longest)
    if (review_at := now - age + settings.review_after) > now:
        due = min(due, review_at)
    return min(due, no_later_than or due)


def is_overdue(send_state: SendState, settings: ConnectionSettings, now: float) -> bool:
    """Whether an unknown outcome has waited long enough to be put before a person."""
    return (
        send_state.awaits_operator
        and now - (send_state.last_sent_at or now) >= settings.review_after
    )


def _after(now: float, pause: float, shortest: float, longest: float) -> float:
    return now + min(max(pause, shortest), longest) * random.uniform(0.9, 1.1)


def _shared_moment(now: float, pause: float, longest: float) -> float:
    """About `pause` from now, on a timetable that is the same for every order and gateway.

    Each step is half the one above it, so a moment for old orders is one for younger orders too.
    """
    step = math.ldexp(longest, -math.ceil(math.log2(longest / pause)))
    return round((now + pause) / step) * step
