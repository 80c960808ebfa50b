"""The circuit breaker for one kind of write, which all gateways share.

A failed read costs nothing, but a failed write leaves an unknown outcome for a person to settle.
So no read closes this breaker, one gateway at a time makes a trial, and trials grow further apart.
"""

import secrets
from collections.abc import Callable

from gateway.connections.write_state import Edit, WriteState, WriteStates
from providers.port import ConnectionSettings

# The longest waits between trials, as multiples of `breaker_reset`. An empty account waits for a
# person, and may cancel each trial order meanwhile.
LONGEST_WAIT = 10
LONGEST_WAIT_FOR_FUNDS = 40
# Of orders that have a healthy route, at most one in this many is a trial. The number doubles with
# each trial that fails. Waits alone would make every order of a quiet programme a trial.
FIRST_TRIAL_IN = 4
RAREST_TRIAL_IN = 32
# Seconds without an answer, after which writes may be hanging.
OVERDUE_AFTER = 2.0
# Seconds for which other gateways believe a process's count of unanswered writes.
COUNT_STANDS_FOR = 3.0


class WriteBreaker:
    """Stops one kind of write to a connection while such writes fail, or its funds are out.

    A trial is a single write that is let through to learn whether writes work again.
    """

    def __init__(
        self,
        name: str,
        settings: ConnectionSettings,
        states: WriteStates,
        clock: Callable[[], float],
    ) -> None:
        self.settings = settings
        self._name = name
        self._states = states
        self._clock = clock
        self._process = secrets.token_hex(4)
        # When each write in flight began, oldest first. Only those begun since the last answer.
        self._unanswered: dict[object, float] = {}
        self._answered_at = float("-inf")

    @property
    def state(self) -> WriteState:
        return self._states[self._name]

    @property
    def is_open(self) -> bool:
        return self.state.failures >= self.settings.breaker_failures

    @property
    def needs_trial(self) -> bool:
        return self._needs_trial(self.state)

    @property
    def wait(self) -> float:
        """Seconds until a write may be made."""
        return self._wait(self.state)

    @property
    def is_last_resort(self) -> bool:
        """Whether only an order with no healthy route may be the next trial.

        That always holds of an empty account, which may take an order and then cancel it.
        """
        return self.state.out_of_funds_since is not None or self._must_spare_more(self.state)

    @property
    def is_stalled(self) -> bool:
        """Whether the writes in flight will open the breaker, unless one of them is answered.

        A hanging write fails only at its timeout, and all sent until then would be lost with it.
        """
        state, now = self.state, self._clock()
        if now - self._answered_at < OVERDUE_AFTER or self.needs_trial:
            return False
        elsewhere = sum(
            count
            for process, (count, until) in state.unanswered.items()
            if process != self._process and until > now
        )
        here = len(self._unanswered) if elsewhere else self._overdue()
        return state.failures + elsewhere + here >= self.settings.breaker_failures

    def share_overdue(self) -> None:
        """Tells the other gateways of this one's unanswered writes. Call it twice a second."""
        count, now = self._overdue(), self._clock()

        def edit(state: WriteState) -> None:
            state.unanswered = {
                process: entry
                for process, entry in state.unanswered.items()
                if process != self._process and entry[1] > now
            }
            if count:
                state.unanswered[self._process] = (count, now + COUNT_STANDS_FOR)

        if count or self._process in self.state.unanswered:
            self._change(edit)

    async def take_trial(self) -> bool:
        """Takes the right to send the trial write, which must be given back with `end_trial`.

        False if no trial is due, or another sender has taken it.
        """
        taken = False

        def edit(state: WriteState) -> None:
            nonlocal taken
            if taken := self._needs_trial(state) and not self._wait(state):
                # Time for a read, a wait for a slot, and the write.
                state.trial_until = self._clock() + 3 * self.settings.timeout

        await self._states.commit(self._name, edit)
        return taken

    def end_trial(self, *, sent: bool) -> None:
        """Starts the wait for the next trial. The wait grows only if this trial sent something."""
        now = self._clock()

        def edit(state: WriteState) -> None:
            state.trial_until = 0
            if self._needs_trial(state):
                state.trials += sent
                state.waiting_since, state.spared = now, 0

        self._change(edit)

    def spared(self) -> None:
        """Notes that an order with a route here was placed on another."""

        def edit(state: WriteState) -> None:
            state.spared += 1

        if self._must_spare_more(self.state):
            self._change(edit)

    def began(self, write: object) -> float:
        now = self._unanswered[write] = self._clock()
        return now

    def ended(self, write: object) -> None:
        self._unanswered.pop(write, None)

    def answered(self) -> None:
        self._unanswered.clear()
        self._answered_at = self._clock()

        def edit(state: WriteState) -> None:
            state.failures = 0

        if self.state.failures:
            self._change(edit)

    def failed(self) -> None:
        now = self._clock()

        def edit(state: WriteState) -> None:
            self._restart_trials(state, now)
            state.failures += 1

        self._change(edit)

    def out_of_funds(self, sent_at: float, *, refused: bool = False) -> None:
        """Notes that the account could not pay for an order that was sent at `sent_at`."""
        now = self._clock()

        def edit(state: WriteState) -> None:
            if sent_at >= state.funded_at:
                self._restart_trials(state, now)
                state.out_of_funds_since = state.out_of_funds_since or now
                state.refuses_unfunded = refused

        self._change(edit)

    def funded(self, sent_at: float) -> None:
        """Notes that the account paid for an order that was sent at `sent_at`."""

        def is_news(state: WriteState) -> bool:
            return state.out_of_funds_since is not None and sent_at >= state.out_of_funds_since

        def edit(state: WriteState) -> None:
            if is_news(state):
                state.out_of_funds_since, state.funded_at = None, sent_at

        if is_news(self.state):
            self._change(edit)

    async def resume(self) -> None:
        """Takes an operator's word for the funds. If writes were failing, a trial is due now."""
        now = self._clock()

        def edit(state: WriteState) -> None:
            state.out_of_funds_since = None
            state.funded_at = state.resumed_at = now
            state.trials, state.spared = 0, FIRST_TRIAL_IN
            state.waiting_since = state.trial_until = 0

        await self._states.commit(self._name, edit)

    def _change(self, edit: Edit) -> None:
        self._states.change(self._name, edit)

    def _overdue(self) -> int:
        oldest = next(iter(self._unanswered.values()), None)
        if oldest is None:
            return 0
        in_doubt = self.state.failures or self._clock() - oldest >= OVERDUE_AFTER
        return len(self._unanswered) if in_doubt else 0

    def _restart_trials(self, state: WriteState, now: float) -> None:
        """Writes that were in flight when the breaker opened do not put its first trial off."""
        if not self._needs_trial(state):
            state.trials, state.spared, state.waiting_since = 0, 0, now

    def _must_spare_more(self, state: WriteState) -> bool:
        one_in = min(FIRST_TRIAL_IN << state.trials, RAREST_TRIAL_IN)
        return state.failures >= self.settings.breaker_failures and state.spared < one_in - 1

    def _needs_trial(self, state: WriteState) -> bool:
        failing = state.failures >= self.settings.breaker_failures
        return failing or state.out_of_funds_since is not None

    def _wait(self, state: WriteState) -> float:
        if not self._needs_trial(state):
            return 0
        longest = LONGEST_WAIT if state.out_of_funds_since is None else LONGEST_WAIT_FOR_FUNDS
        pause = self.settings.breaker_reset * min(1 << min(state.trials, longest), longest)
        return max(max(state.waiting_since + pause, state.trial_until) - self._clock(), 0)
