"""One fulfilment under any interleaving of senders, providers, clocks and operators.

The machine plays the provider: it knows which calls really made an order, and what each order
really showed at each moment. It drives the same edits that the ledger commits.
"""

from copy import deepcopy
from dataclasses import dataclass
from decimal import Decimal
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from gateway.admin.review.service import actions_for
from gateway.catalogue.pricing import ExactCost
from gateway.ledger.send_state import Phase, SendState
from gateway.orders import transitions
from gateway.orders.model.records import FulfilmentRecord, ItemRecord, OrderRecord, Sourcing
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking import overdue
from gateway.orders.tracking.observations import AT_CREATION
from gateway.orders.tracking.poller import apply_observation
from gateway.orders.unconfirmed import auto_resend
from gateway.orders.views.order import event_fields
from providers.orders import Concern, ProviderLine, ProviderOrder
from providers.port import ConnectionSettings
from schemas.codes import Asset
from schemas.lifecycle import CodesState, Status, roll_up
from schemas.money import Money
from schemas.orders import Reason

pytestmark = pytest.mark.slow

SKUS = ("A", "B")
OURS = (Status.HELD, Status.QUEUED, Status.UNCONFIRMED, Status.PARTIALLY_FULFILLED)
WORDS = st.sampled_from([status for status in Status if status not in OURS])
WHY = Reason("test")
SETTINGS = ConnectionSettings(kind="p", base_url="http://p.test", absent_after=1, overdue_after=500)
# Enough of a store to work out a record's indexes.
STORE = SimpleNamespace(encryptor=SimpleNamespace(digest=lambda *parts: repr(parts).encode()))


def new_order():
    cost = ExactCost(currency="GBP", goods=Decimal(1))
    items = [
        ItemRecord(
            position=at,
            sourcing=Sourcing(
                provider="p", variant=sku, sku=sku, name=sku, cost=cost, codes=CodesState.PENDING
            ),
            codes=CodesState.PENDING,
        )
        for at, sku in enumerate(SKUS)
    ]
    send_state = SendState(due_at=0, expires_at=500)
    two = Money(Decimal(2), "GBP")
    return OrderRecord(
        key="k",
        programme="staff",
        fingerprint=b"",
        client="test",
        created_at=0,
        updated_at=0,
        parts=[FulfilmentRecord(id="ful00", provider="p", send_state=send_state, items=items)],
        cost=two,
        total=two,
    )


@dataclass
class Call:
    token: str
    made: str | None = None


class Lifecycle(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.order = new_order()
        self.part = self.order.parts[0]
        self.now = 1.0
        self.calls = []
        self.resends = 0
        self.operator_failed = False
        self.at_provider = {}
        self.replies = []
        self.newest = None
        self.codes_seen = set()
        self.announced = (self.order.status, [])

    @initialize(has_feed=st.booleans())
    def connect(self, has_feed):
        self.has_feed = has_feed
        self.connection = SimpleNamespace(
            settings=SETTINGS, supports=lambda _: has_feed, orders=Mock()
        )

    def tick(self):
        self.now += 1

    def shown(self, order_id, statuses, *, codes=False):
        lines = [
            ProviderLine(
                sku=sku,
                status=status,
                assets=[Asset(type="code", value=f"{order_id}{sku}")] if codes else [],
            )
            for sku, status in zip(SKUS, statuses, strict=True)
        ]
        concerns = [Concern.UNFAMILIAR_STATUS] if None in statuses else []
        return ProviderOrder(id=order_id, lines=lines, concerns=concerns)

    @rule(seconds=st.sampled_from([1, 30, 600]))
    def time_passes(self, seconds):
        self.now += seconds
        if self.part.send_state.has_lapsed(self.now):
            transitions.mark_unconfirmed(self.order, self.part, WHY, self.now)
        elif self.part.send_state.has_expired(self.now):
            transitions.give_up(self.order, self.part, WHY, self.now)

    @rule(stale=st.booleans(), lands=st.booleans())
    def a_sender_tries(self, stale, lands):
        self.tick()
        token = f"t{self.now}"
        self.part.send_state.claim(
            token, sequence=self.part.send_state.sequence - stale, now=self.now, timeout=20
        )
        if self.part.send_state.is_claimed_by(token):
            self.calls.append(Call(token, f"o{self.now}" if lands else None))
            if lands:
                self.at_provider[f"o{self.now}"] = (Status.ACCEPTED, Status.ACCEPTED)

    @precondition(lambda self: self.calls)
    @rule(data=st.data(), definite=st.booleans(), refused=st.booleans())
    def a_call_reports(self, data, definite, refused):
        self.tick()
        call = self.calls.pop(data.draw(st.integers(0, len(self.calls) - 1)))
        if definite and call.made:
            self.apply(self.shown(call.made, (Status.ACCEPTED, Status.ACCEPTED)), AT_CREATION)
        elif self.part.send_state.is_claimed_by(call.token):
            if not definite:
                transitions.mark_unconfirmed(self.order, self.part, WHY, self.now)
            elif refused:
                transitions.give_up(self.order, self.part, WHY, self.now)
            else:
                self.part.send_state.retry(self.now)

    @precondition(lambda self: self.at_provider)
    @rule(data=st.data(), statuses=st.tuples(WORDS | st.none(), WORDS))
    def the_provider_moves_on(self, data, statuses):
        self.at_provider[data.draw(st.sampled_from(sorted(self.at_provider)))] = statuses

    @precondition(lambda self: self.at_provider)
    @rule(data=st.data(), codes=st.booleans())
    def a_poll_is_taken(self, data, codes):
        self.tick()
        order_id = data.draw(st.sampled_from(sorted(self.at_provider)))
        self.replies.append(
            (self.shown(order_id, self.at_provider[order_id], codes=codes), self.now)
        )

    @precondition(lambda self: self.replies)
    @rule(data=st.data())
    def any_reply_arrives_perhaps_again(self, data):
        self.tick()
        self.apply(*data.draw(st.sampled_from(self.replies)))

    def apply(self, seen, taken_at):
        before = [item.status for item in self.part.items]
        stray_known = any(c.provider_order_id == seen.id for c in self.part.candidates)
        had_ended = [status.costs_nothing and self.newest is not None for status in before]
        apply_observation(self.order, self.part, seen, self.connection, taken_at, self.now)
        after = [item.status for item in self.part.items]
        if seen.id != self.part.provider_order_id:
            assert after == before
            assert stray_known or self.part.flags
            return
        self.codes_seen |= {asset.value for line in seen.lines for asset in line.assets}
        if self.newest is not None and taken_at <= self.newest:
            assert after == before
            return
        unchanged = before if self.newest is not None else [Status.ACCEPTED] * 2
        assert after == [
            line.status or old for line, old in zip(seen.lines, unchanged, strict=True)
        ]
        assert ("unfamiliar_status" in self.part.flags) == bool(seen.concerns)
        if any(was and not now.costs_nothing for was, now in zip(had_ended, after, strict=True)):
            assert "revived_by_provider" in self.part.flags
        self.newest = taken_at

    @precondition(lambda self: "resend" in actions_for(self.order, self.part))
    @rule()
    def an_operator_resends(self):
        self.part.send_state.resend(now=self.now, expires_at=self.now + 500)
        self.resends += 1

    @precondition(lambda self: self.part.lookup_at)
    @rule()
    def a_look_up_misses_it(self):
        self.tick()
        self.part.sent_to_account = b"account"
        if auto_resend.is_in_question(self.part, SETTINGS, b"account", self.now):
            auto_resend.note_missed(self.order, self.part, SETTINGS, self.now, self.now)

    @precondition(lambda self: self.part.provider_order_id and self.part.is_open)
    @rule()
    def the_recheck_comes_with_no_reply(self):
        overdue.flag_by_time(self.order, self.part, SETTINGS, self.now)
        changes = [entry.at.timestamp() for entry in self.order.history if entry.type == "status"]
        is_late = self.part.status.under_way and self.now - changes[-1] >= SETTINGS.overdue_after
        assert ("overdue" in self.part.flags) == is_late

    @precondition(lambda self: "fail" in actions_for(self.order, self.part))
    @rule()
    def an_operator_fails_it(self):
        transitions.end(self.order, self.part, Status.FAILED, WHY, self.now)
        self.operator_failed = True

    @precondition(lambda self: self.part.send_state.never_sent)
    @rule()
    def the_caller_cancels(self):
        transitions.end(self.order, self.part, Status.CANCELLED, WHY, self.now)

    @invariant()
    def never_twice(self):
        automatic = self.part.send_state.automatic_resends
        assert len(self.at_provider) <= 1 + self.resends + automatic
        assert automatic <= 3

    @invariant()
    def whatever_is_open_has_a_next_step_or_a_case(self):
        indexes = OrderRepository(STORE, None, admission=None).indexes_for(self.order)
        is_rechecked = any(entry.startswith("o p p ") for entry in indexes.entries)
        if self.part.is_open:
            assert indexes.due or self.part.flags or (self.has_feed and is_rechecked)

    @invariant()
    def no_status_changes_without_an_event(self):
        status, fields = self.announced
        assert status is self.order.status or fields != event_fields(self.order)
        self.announced = (self.order.status, deepcopy(event_fields(self.order)))

    @invariant()
    def never_guessed(self):
        ended_unplaced = self.part.provider_order_id is None and not self.part.status.under_way
        assert not (ended_unplaced and self.at_provider) or self.operator_failed

    @invariant()
    def never_lost(self):
        send_state = self.part.send_state
        assert len(self.at_provider) <= send_state.attempts
        if send_state.phase is not Phase.SETTLED:
            assert send_state.due_at is not None or self.part.lookup_at is not None
        assert (self.part.status is Status.UNCONFIRMED) == send_state.outcome_unknown

    @invariant()
    def codes_are_kept_and_never_doubled(self):
        kept = [asset.value for item in self.part.items for asset in item.assets]
        assert sorted(kept) == sorted(self.codes_seen)


TestLifecycle = Lifecycle.TestCase
TestLifecycle.settings = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    stateful_step_count=40,
    suppress_health_check=[HealthCheck.too_slow],
)


@pytest.mark.parametrize(
    ("parts", "whole"),
    [
        ("processing unconfirmed queued", "unconfirmed"),
        ("failed queued cancel_requested", "queued"),
        ("return_requested cancel_requested", "cancel_requested"),
        ("accepted return_requested", "return_requested"),
        ("processing accepted delivered", "accepted"),
        ("processing failed", "processing"),
        ("delivered delivered", "delivered"),
        ("delivered fulfilled", "fulfilled"),
        ("delivered refunded", "partially_fulfilled"),
        ("partially_fulfilled failed", "partially_fulfilled"),
        ("failed cancelled returned refunded", "refunded"),
        ("failed cancelled returned", "returned"),
        ("failed cancelled", "cancelled"),
    ],
)
def test_a_whole_takes_the_first_status_that_applies(parts, whole):
    assert roll_up(map(Status, parts.split())) == whole
