"""What the callers will order, and how they will behave. It follows from the seed alone."""

import re
from dataclasses import dataclass
from random import Random

from tests.support.world import CUSTOMER, PROVIDERS, basket, route, treat

# Stands for whichever provider a named reward ends up at.
ANY = "any"

# Each provider is the first choice of one reward, and the fallback of the others.
REWARDS = {
    f"treat-{first}": {
        "name": "A treat",
        "routes": [route(name) for name in PROVIDERS[at:] + PROVIDERS[:at]],
    }
    for at, first in enumerate(PROVIDERS)
}


@dataclass(frozen=True)
class Purchase:
    key: str
    # Units wanted from each provider.
    wanted: dict[str, int]
    items: list[dict]
    # The gateway that each of its concurrent callers tries first.
    callers: list[int]
    respond_async: bool
    # Whether the provider will call it off, if it is placed at once.
    called_off: bool

    @property
    def body(self):
        """The key is in the customer's name, which reaches the provider whatever the reference."""
        customer = {"id": self.key, "name": f"Test {self.key}", "email": f"{self.key}@example.com"}
        return basket(*self.items, customer=CUSTOMER | customer, reference=self.key)


def key_in(request):
    """The key of the purchase that a provider's request is for, if it names one."""
    found = re.search(r"Test (buyer\d+)", str(request))
    return found and found[1]


def make_plan(count, seed):
    dice = Random(f"plan {seed}")
    return [_purchase(f"buyer{number:06}", dice) for number in range(count)]


def _purchase(key, dice):
    shape = dice.choices(["single", "basket", "reward"], [70, 10, 20])[0]
    if shape == "reward":
        wanted, items = {ANY: 1}, [{"reward": dice.choice(list(REWARDS))}]
    else:
        names = dice.sample(PROVIDERS, 1 if shape == "single" else dice.choice([2, 3]))
        wanted = {name: dice.choices([1, 2], [9, 1])[0] for name in names}
        items = [treat(name, quantity=units) for name, units in wanted.items()]
    one = dice.randrange(2)
    callers = dice.choices([[one], [one, 1 - one], [one, one, 1 - one]], [70, 20, 10])[0]
    return Purchase(key, wanted, items, callers, dice.random() < 0.2, dice.random() < 0.05)
