"""The send guard: the state machine that lets a money-moving call be sent at most once.

                 ┌── not sent ──┐
                 ▼              │
    recorded ─▶ QUEUED ─claim─▶ CLAIMED ── placed, refused ──▶ SETTLED
                 ▲              │ unknown, or the claim lapses    ▲
                 │              ▼                                 │
                 └─ operator ── UNCONFIRMED ── found, operator ───┘

An order may be recorded as HELD, which has no due time and cannot be claimed. Only its release
makes it QUEUED. Nor can a call be claimed while a cancel of it stands.

Nothing here does I/O. A transition counts once the ledger has committed it.
"""

from enum import StrEnum
from typing import Literal

import msgspec

from gateway.connections import Block

# How long after its deadline a claim is given up for unknown.
LAPSE_AFTER = 5.0


class Phase(StrEnum):
    HELD = "held"
    QUEUED = "queued"
    CLAIMED = "claimed"
    UNCONFIRMED = "unconfirmed"
    SETTLED = "settled"


class CancelWish(msgspec.Struct, kw_only=True, omit_defaults=True):
    """A caller's request that a call not be made, whether or not the cancel could be granted."""

    # The cancel's id. None if an earlier release noted only who asked.
    operation: str | None = None
    by: str
    reason: str | None = None
    # A lifted wish is kept, so that a replay of its cancel does not make it again.
    lifted: Literal["withdrawn", "overridden"] | None = None


class SendState(msgspec.Struct, kw_only=True, omit_defaults=True):
    """How far one call has come in being sent. Times are epoch seconds on the store's clock."""

    phase: Phase = Phase.QUEUED
    # Rises with every transition, so that a sender can tell that what it prepared is stale.
    sequence: int = msgspec.field(name="turn", default=0)
    # When to send if QUEUED, when to give the claim up if CLAIMED.
    due_at: float | None = None
    # If still QUEUED by then, it is not sent.
    expires_at: float | None = None
    # While `expires_at` is suspended: the seconds that were left until it.
    time_left: float | None = None
    # The random token of the attempt that has the claim.
    token: str | None = None
    # Tries in a row that sent nothing.
    failed_tries: int = msgspec.field(name="misses", default=0)
    # Attempts that may have taken effect, counting the one in flight.
    attempts: int = 0
    first_sent_at: float | None = None
    last_sent_at: float | None = None
    # Resends that `absent_after` decided on, and whether the latest resend is one of them.
    automatic_resends: int = 0
    is_automatic: bool = False
    # While parked: the connections that it could go to, and what blocks each. See parking.py.
    waits_for: dict[str, Block] = {}
    cancels: list[CancelWish] = []

    @property
    def cancel(self) -> CancelWish | None:
        """The first wish that still stands."""
        return next((wish for wish in self.cancels if not wish.lifted), None)

    @property
    def outcome_unknown(self) -> bool:
        """Whether an attempt has an unknown outcome. While so, nothing automatic may end it."""
        in_flight = self.phase is Phase.CLAIMED
        return self.phase is not Phase.SETTLED and self.attempts > in_flight

    @property
    def never_sent(self) -> bool:
        return self.phase is Phase.QUEUED and not self.attempts

    @property
    def on_hold(self) -> bool:
        return self.phase is Phase.HELD

    @property
    def is_unsent(self) -> bool:
        """Whether it is held, or queued with no attempt behind it."""
        return self.never_sent or self.on_hold

    @property
    def awaits_operator(self) -> bool:
        """Whether a person may decide: the outcome is unknown and no call is in flight."""
        return self.outcome_unknown and self.phase is not Phase.CLAIMED

    @property
    def is_waiting(self) -> bool:
        """Whether a call is yet to be sent or answered."""
        return self.phase in (Phase.QUEUED, Phase.CLAIMED)

    def wish_of(self, operation: str | None) -> CancelWish | None:
        return next((wish for wish in self.cancels if wish.operation == operation), None)

    def is_at(self, sequence: int) -> bool:
        return self.phase is Phase.QUEUED and self.sequence == sequence

    def is_claimed_by(self, token: str) -> bool:
        return self.phase is Phase.CLAIMED and self.token == token

    def has_lapsed(self, now: float) -> bool:
        return self.phase is Phase.CLAIMED and self.due_at is not None and now >= self.due_at

    def has_expired(self, now: float) -> bool:
        return self.phase is Phase.QUEUED and self.expires_at is not None and now >= self.expires_at

    def claim(self, token: str, *, sequence: int, now: float, timeout: float) -> None:
        """Does nothing unless the state is as the sender saw it. Then check `is_claimed_by`."""
        if not self.is_at(sequence) or self.has_expired(now) or self.cancel:
            return
        self._enter(Phase.CLAIMED, due_at=now + timeout + LAPSE_AFTER)
        self.token = token
        self.attempts += 1
        self.first_sent_at = self.first_sent_at or now
        self.last_sent_at = now

    def release(self, *, now: float, expires_at: float) -> None:
        """Ends a hold: the call joins the queue, and is due at once."""
        self.expires_at = expires_at
        self._enter(Phase.QUEUED, due_at=now)

    def hold_again(self) -> None:
        """Puts an unconfirmed order back on hold, on an operator's word that it was never sent."""
        self.attempts, self.first_sent_at, self.last_sent_at = 0, None, None
        self._enter(Phase.HELD)

    def retry(self, at: float) -> None:
        """Queues the call again, after a failed try that certainly had no effect."""
        self.failed_tries += 1
        self.postpone(at)

    def postpone(self, at: float) -> None:
        """Queues the call again without counting a failed try. Only if it was never made."""
        self._discount_attempt()
        self._enter(Phase.QUEUED, due_at=min(at, self.expires_at or at))

    def park(self, waits_for: dict[str, Block]) -> None:
        """Stops tries of a queued call until one of these blocks changes, or its deadline comes."""
        self.waits_for = waits_for

    def suspend_deadline(self, since: float) -> None:
        """Stops the time that a queued call has left from running down."""
        if self.expires_at is not None:
            self.time_left, self.expires_at = self.expires_at - since, None

    def resume_deadline(self, now: float) -> None:
        if self.time_left is not None:
            self.expires_at, self.time_left = now + self.time_left, None

    def amend(self) -> None:
        """Notes that a queued call has changed, so that whatever a sender has prepared is stale."""
        self.sequence += 1

    def give_up(self) -> None:
        """Stops trying after a refusal or the queue's deadline.

        Neither says anything of an earlier attempt, so a call that had one stays unconfirmed.
        """
        self._discount_attempt()
        self._enter(Phase.UNCONFIRMED if self.attempts else Phase.SETTLED)

    def mark_unconfirmed(self, since: float) -> None:
        """Marks the outcome as unknown.

        A queued or held call gains an attempt: someone else may have sent it, no earlier than
        `since`.
        """
        self.attempts += self.phase in (Phase.QUEUED, Phase.HELD)
        self.first_sent_at = self.first_sent_at or since
        self.last_sent_at = self.last_sent_at or since
        self._enter(Phase.UNCONFIRMED)

    def resend(self, *, now: float, expires_at: float, automatic: bool = False) -> None:
        """Queues an unconfirmed call again, on an operator's decision or by `absent_after`."""
        self.is_automatic = automatic
        self.automatic_resends += automatic
        self.failed_tries, self.expires_at = 0, expires_at
        self._enter(Phase.QUEUED, due_at=now)

    def settle(self) -> None:
        self._enter(Phase.SETTLED)

    def _discount_attempt(self) -> None:
        if self.phase is Phase.CLAIMED:
            self.attempts -= 1
            if not self.attempts:
                self.first_sent_at = self.last_sent_at = None

    def _enter(self, phase: Phase, *, due_at: float | None = None) -> None:
        self.phase, self.due_at, self.token = phase, due_at, None
        self.waits_for = {}
        if phase is not Phase.QUEUED:
            self.time_left = None
        self.sequence += 1
        if phase is Phase.SETTLED:
            self.expires_at = None
