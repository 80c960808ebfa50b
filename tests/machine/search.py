"""The Hypothesis state machine that draws the steps, and the shrinking of a run that fails."""

import contextlib
from collections import Counter
from dataclasses import dataclass, field

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.machine.registry import ANY_STEP, STEPS, STORIES
from tests.machine.run import Run, Violation

DRAWS_IN_A_RUN = 12
# After its tenth run, Hypothesis makes five in six of them near copies of the one before.
RUNS_FOR_A_SEED = 10


@dataclass
class Tally:
    runs: int = 0
    drawn: Counter = field(default_factory=Counter)
    acted: Counter = field(default_factory=Counter)


@dataclass
class Failure:
    error: Exception
    steps: list
    # Whether it showed only after the last step, as the run came to rest.
    at_the_end: bool

    @property
    def kind(self):
        return self.error.check if isinstance(self.error, Violation) else type(self.error).__name__

    def __str__(self):
        return "\n".join([str(self.error), "[", *(f"    {each!r}," for each in self.steps), "]"])


class _Found(BaseException):
    """Carries a failure past Hypothesis, which would catch an Exception and play the run again."""


def _weighted_names():
    return [name for name, step in STEPS.items() for _ in range(step.weight)]


def _step_like(pattern):
    if pattern is ANY_STEP:
        return st.sampled_from(_weighted_names()).flatmap(_step_like)
    name, narrowed = (pattern, {}) if isinstance(pattern, str) else pattern
    return st.tuples(st.just(name), STEPS[name].arguments(**narrowed))


def _one_of(rows):
    return st.sampled_from(rows).flatmap(lambda row: st.tuples(*map(_step_like, row)))


def search(store_server, tally, *, seed_value):
    """Plays one seed's runs. Returns the first failure, or None."""
    # Hypothesis fills its first run with the first choice, so that choice is to do nothing.
    rows = [(), *STORIES, *((name,) for name in _weighted_names())]

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.resources = contextlib.ExitStack()
            self.run, self.has_failed = self.resources.enter_context(Run(store_server)), False
            tally.runs += 1

        # Some stories need providers that have had no faults, as only a new site has.
        @initialize(steps=_one_of([(), *STORIES]))
        def begin(self, steps):
            self.take(steps)

        # One rule for all, since Hypothesis has no way to give rules weights.
        @rule(steps=_one_of(rows))
        def take(self, steps):
            with self.stopping_at_failure():
                for name, arguments in steps:
                    tally.drawn[name] += 1
                    tally.acted[name] += self.run.play(name, arguments)

        def teardown(self):
            with self.resources, self.stopping_at_failure():
                if not self.has_failed:
                    self.run.finish()

        @contextlib.contextmanager
        def stopping_at_failure(self):
            try:
                yield
            except Exception as error:
                self.has_failed = True
                raise _Found(Failure(error, self.run.steps, self.run.is_finishing)) from None

    options = settings(
        max_examples=RUNS_FOR_A_SEED,
        stateful_step_count=DRAWS_IN_A_RUN,
        phases=[Phase.generate],
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    try:
        run_state_machine_as_test(seed(seed_value)(Machine), settings=options)
    except _Found as found:
        return found.args[0]
    return None


def replay(store_server, steps, *, finish=True, trace=None):
    """Returns the failure that these steps lead to, or None."""
    with Run(store_server, trace=trace) as run:
        try:
            for name, arguments in steps:
                run.play(name, arguments)
            if finish:
                run.finish()
        except Exception as error:
            return Failure(error, run.steps, run.is_finishing)
    return None


def shrink(store_server, failure):
    """Drops steps, and then arguments, for as long as the same check fails.

    Hypothesis's own shrinker is made for far cheaper runs, and tries many hundreds.
    """

    def still_fails(steps):
        nonlocal failure
        found = replay(store_server, steps, finish=failure.at_the_end)
        if same := found is not None and found.kind == failure.kind:
            failure = found
        return same

    # The last few steps are often enough, and are quick to try.
    any(still_fails(failure.steps[-last:]) for last in (5, 9, 16) if last < len(failure.steps))
    size = max(len(failure.steps) // 4, 1)
    while True:
        before = failure.steps
        for at in reversed(range(0, len(before), size)):
            still_fails(failure.steps[:at] + failure.steps[at + size :])
        if size > 1:
            size //= 2
            continue
        for at, (name, arguments) in enumerate(failure.steps):
            for dropped in arguments:
                steps = failure.steps
                fewer = {key: value for key, value in steps[at][1].items() if key != dropped}
                still_fails([*steps[:at], (name, fewer), *steps[at + 1 :]])
        if failure.steps == before:
            return failure
