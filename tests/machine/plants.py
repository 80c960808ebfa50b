"""Bugs that the machine must find, for `scripts/machine --plant`. Each undoes one mechanism.

`sequences.py` has the steps that show each of them.
"""

import contextlib
import random
import sys
from unittest.mock import AsyncMock, patch

from gateway.admin.recovery.old_store import OldStoreWatch
from gateway.admin.recovery.restore_check import RestoreCheck
from gateway.connections import Connections
from gateway.connections.write_breaker import WriteBreaker
from gateway.ledger.records import RESTORED, BacklogState
from gateway.ledger.send_state import Phase
from gateway.ledger.settings_history import SettingsHistory
from gateway.operations import top_ups
from gateway.orders import admission, cancelling, restoring
from gateway.orders.forecast import Forecast
from gateway.orders.held import correcting
from gateway.orders.held.release import Releaser
from gateway.orders.model import attempt_prices
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.orders.quoting import routing
from gateway.orders.quoting.basket import Basket
from gateway.orders.rules import recipient_limits
from gateway.orders.rules.rule import Step
from gateway.orders.tracking import bills, feed
from gateway.orders.unconfirmed import auto_resend
from schemas.lifecycle import Status

PLANTS = {}


def plant(patches):
    """For a function that yields the patches. Its name is the plant's."""

    @contextlib.contextmanager
    def planted():
        with contextlib.ExitStack() as stack:
            for each in patches():
                stack.enter_context(each)
            yield

    PLANTS[patches.__name__.replace("_", "-")] = planted
    return patches


def swap(function, replacement):
    """Also in the modules that have imported it by name."""
    for name, module in list(sys.modules.items()):
        if name.startswith("gateway.") and vars(module).get(function.__name__) is function:
            yield patch.object(module, function.__name__, replacement)


def _no_wish_if(condition):
    real = cancelling.add_wish
    return swap(real, lambda part, wish: None if condition(part) else real(part, wish))


@plant
def rules_only_at_placing():
    yield from swap(admission.step_of, lambda before, _: None if before else Step.PLACE)


@plant
def plan_ignores_rules():
    yield patch.object(Forecast, "judge", AsyncMock())


@plant
def top_ups_uncounted():
    yield from swap(top_ups.day_counted, lambda *_: None)


@plant
def top_ups_skip_recipient():
    yield from swap(recipient_limits.counts_top_ups, lambda _: False)


@plant
def top_ups_skip_recovered():
    real = top_ups.TopUpLimits._orders_of_recipient

    async def skip(self, order, read_set):
        return [] if order.record.lacks_request else await real(self, order, read_set)

    yield patch.object(top_ups.TopUpLimits, "_orders_of_recipient", skip)


@plant
def resend_forgets_cancel():
    yield from _no_wish_if(lambda part: part.send_state.outcome_unknown)


@plant
def absent_after_forgets_cancel():
    real = auto_resend.note_missed

    def note_missed(order, part, *more):
        part.send_state.cancels.clear()
        real(order, part, *more)

    yield from swap(real, note_missed)


@plant
def failover_forgets_cancel():
    yield from _no_wish_if(lambda part: part.send_state.phase is Phase.CLAIMED)


@plant
def resume_forgets_cancel():
    """A cancel of a call in flight only queues at its paused connection, and is parked there.

    The order is then parked too, but on both its routes, so a resume of the other one wakes it.
    """
    real, made = Connections.__init__, []

    def remember(connections, store):
        real(connections, store)
        made[:] = [connections]

    yield patch.object(Connections, "__init__", remember)
    yield from _no_wish_if(
        lambda part: part.send_state.phase is Phase.CLAIMED and made[0].pause_of(part.provider)
    )


@plant
def restore_forgets_cancel():
    """A cancel that is replayed after a restore finds its order unconfirmed, and leaves no mark."""
    real = cancelling.add_wish

    def add_wish(part, wish):
        if not (part.reason and part.reason.code == RESTORED.code):
            real(part, wish)

    yield from swap(real, add_wish)


@plant
def replayed_correction_lost():
    is_held = property(lambda order: order.status is Status.HELD)
    yield patch.object(OrderRecord, "may_still_be_held", is_held)


@plant
def queued_correction_lost():
    yield from swap(correcting._may_be_queued, lambda _: False)


@plant
def other_route_not_adopted():
    yield from swap(restoring.may_adopt, lambda *_: False)
    yield patch.object(FulfilmentRecord, "is_bought_elsewhere", False)


@plant
def total_follows_resend():
    yield from swap(attempt_prices.remember, lambda *_: None)


@plant
def restore_keeps_old_price():
    yield from swap(bills.follow_bill, lambda *_: None)


@plant
def snapshot_keeps_old_catalogue():
    yield patch.object(OldStoreWatch, "_request_catalogues", AsyncMock())


@plant
def release_ignores_reservation():
    yield patch.object(Basket, "_prefer_within", lambda *_: None)


@plant
def release_tried_once():
    yield patch.object(Releaser, "_time_left", lambda *_: 0)


@plant
def release_trusts_old_file():
    yield patch.object(SettingsHistory, "has_newer", AsyncMock(return_value=False))


@plant
def weighted_drawn_again():
    """The weights still hold, but each draw is made afresh."""
    real = routing._draw
    yield from swap(real, lambda _, *rest: real(str(random.random()), *rest))


@plant
def held_orders_polled():
    yield patch.object(feed, "_MAY_BE_AT_PROVIDER", list(BacklogState))


@plant
def every_order_tests_an_outage():
    yield patch.object(WriteBreaker, "_must_spare_more", lambda *_: False)


@plant
def every_order_tests_funds():
    spares = property(lambda breaker: breaker._must_spare_more(breaker.state))
    yield patch.object(WriteBreaker, "is_last_resort", spares)


@plant
def nothing_is_rebuilt():
    yield patch.object(RestoreCheck, "_is_lost", AsyncMock(return_value=False))
