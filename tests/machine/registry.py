"""How the files in `steps/` and `judge/` add themselves to the machine."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from hypothesis import strategies as st


class Step(NamedTuple):
    act: Callable
    weight: int
    # The values that each argument may take. The first is its default, and what it shrinks to.
    choices: dict[str, list]

    def arguments(self, **narrowed):
        """Leaves out those that are at their default."""
        drawn = {name: st.sampled_from(each) for name, each in (self.choices | narrowed).items()}
        return st.fixed_dictionaries(drawn).map(
            lambda given: {k: v for k, v in given.items() if v != self.choices[k][0]}
        )

    def defaults(self):
        return {name: values[0] for name, values in self.choices.items()}


STEPS: dict[str, Step] = {}
STORIES, HEALERS, ROUTE_RULES, CHECKS, FINAL_CHECKS = [], [], [], [], []
ANY_STEP = None


def step(*, weight=1, **choices):
    """For `async def name(site, model, **arguments)`, which returns whether it had any effect.

    List a value twice to have it drawn twice as often.
    """

    def register(act):
        assert act.__name__ not in STEPS, f"two steps are called {act.__name__}"
        STEPS[act.__name__] = Step(act, weight, choices)
        return act

    return register


def story(*steps, weight=1):
    """Has steps drawn in a row, to reach a state that chance seldom would.

    Each is `ANY_STEP`, a step's name, or a name and narrower choices for some arguments.
    """
    STORIES.extend([steps] * weight)


def healer(function):
    """For `async def name(site, model)`, which ends a kind of fault before the final checks."""
    HEALERS.append(function)
    return function


def route_rule(function):
    """For `def name(programme, provider)`: whether a setting lets that provider be used."""
    ROUTE_RULES.append(function)
    return function


def check(function):
    """For `def name(model)`, which yields a sentence for each fault. Runs after every step."""
    CHECKS.append(function)
    return function


def final_check(function):
    """For `async def name(site, model)`, which yields likewise. Runs once all has come to rest."""
    FINAL_CHECKS.append(function)
    return function


def discover():
    for folder in ("steps", "judge"):
        for file in sorted(Path(__file__).with_name(folder).glob("*.py")):
            importlib.import_module(f"tests.machine.{folder}.{file.stem}")


# For a step's `which`. It counts back from the newest, so that much happens to the same order.
WHICH = [0, 0, 0, 1, 1, 2]


def pick(candidates, which):
    """None if there are none. Any number picks one, so removing a step leaves the rest valid."""
    return candidates[-1 - which % len(candidates)] if candidates else None
