"""What the callers will order, and how they will behave. It follows from the seed alone."""

import itertools
import re
from copy import deepcopy
from dataclasses import dataclass, replace
from random import Random

from tests.support.world import ADDRESS, CUSTOMER, PROVIDERS, basket, gbp, item

# Stands for whichever provider a named reward ends up at.
ANY = "any"
MARKUP = "10%"
# Each has a price of its own, so that a reward which fails over must be priced again.
GOODS = {
    "gps": {"sku": "CAFE25"},
    "rewardops": {"sku": "3011"},
    "giftpro": {"sku": "8", "value": gbp("12.50")},
}
# Each provider is the first choice of one reward, and the fallback of the others.
REWARDS = {
    f"treat-{first}": {
        "name": "A treat",
        "routes": [{"provider": name, **GOODS[name]} for name in PROVIDERS[at:] + PROVIDERS[:at]],
    }
    for at, first in enumerate(PROVIDERS)
}
# Taken in turn. A `withdraw` is a cancel that does not wait, and so races the send.
FOLLOW_UPS = {
    "gps": ["withdraw"],
    "rewardops": ["cancel", "pay", "refund_payment", "cancel", "withdraw"],
    "giftpro": ["cancel", "redeem", "top_up"] * 3 + ["withdraw"],
}
# The follow-up that makes each of the providers' calls.
FOLLOW_UP_FOR = {
    "refund_order": "cancel",
    "update_order": "pay",
    "redeem_code": "redeem",
    "top_up_code": "top_up",
}
SHORT_RUN = 200
# The share of orders that are followed up: of the first, which make a short run, and of the rest.
FIRST_SHARE, LATER_SHARE = 0.6, 0.1
# These are placed once the faults have stopped, in turn at each provider.
LAST_ORDERS = 9


@dataclass(frozen=True, slots=True)
class FollowUp:
    """An operation on the order's fulfilment at `provider`."""

    kind: str
    provider: str
    # For a redeem or a top-up.
    amount: str
    callers: list[int]


@dataclass(frozen=True, slots=True)
class Purchase:
    key: str
    # Units wanted from each provider.
    wanted: dict[str, int]
    items: list[dict]
    # The gateway that each of its concurrent callers tries first.
    callers: list[int]
    respond_async: bool = False
    # Whether the provider will call it off, if it is placed at once.
    called_off: bool = False
    follow_up: FollowUp | None = None

    @property
    def body(self):
        """The key is in the customer's name, which reaches the provider whatever the reference."""
        customer = {"id": self.key, "name": f"Test {self.key}", "email": f"{self.key}@example.com"}
        pays_later = self.follow_up and self.follow_up.kind == "pay"
        terms = {"payment_status": "pending"} if pays_later else {}
        if (address := recipient_address(self.key)) != customer["email"]:
            terms["recipient"] = {"id": f"{self.key}-friend", "email": address, "address": ADDRESS}
        return basket(*self.items, customer=CUSTOMER | customer, reference=self.key, **terms)


def recipient_address(key):
    """Every third purchase is for somebody other than its customer."""
    is_for_another = int(key.removeprefix("buyer")) % 3 == 1
    return f"{key}{'.friend' * is_for_another}@example.com"


def key_in(request):
    """The key of the purchase that a provider's request is for, if it names one."""
    found = re.search(r"Test (buyer\d+)", str(request))
    return found and found[1]


def swapped(tables):
    """The same configuration, with each reward's second route as its first."""
    tables = deepcopy(tables)
    for programme in tables["programmes"].values():
        programme["rewards"] = {
            name: reward | {"routes": reward["routes"][1:] + reward["routes"][:1]}
            for name, reward in programme["rewards"].items()
        }
    return tables


def make_plan(count, seed):
    """The purchases to make under faults, and those to make afterwards."""
    rng = Random(f"plan {seed}")
    turns = {name: itertools.cycle(kinds) for name, kinds in FOLLOW_UPS.items()}
    main = [_purchase(number, rng, turns) for number in range(count - LAST_ORDERS)]
    last = list(map(one_unit, range(len(main), count), itertools.cycle(PROVIDERS)))
    return main, last


def plain_purchases(numbers, seed):
    """One for each of these numbers, with no follow-up."""
    rng = Random(f"plan {seed}")
    turns = {name: itertools.cycle(kinds) for name, kinds in FOLLOW_UPS.items()}
    return (replace(_purchase(number, rng, turns), follow_up=None) for number in numbers)


def one_unit(number, provider, follow_up_kind=None):
    callers = [number % 2]
    follow_up = follow_up_kind and FollowUp(follow_up_kind, provider, "2.50", callers)
    items = [item(provider, **GOODS[provider])]
    return Purchase(key_for(number), {provider: 1}, items, callers, follow_up=follow_up)


def key_for(number):
    return f"buyer{number:06}"


def _purchase(number, rng, turns):
    shape = rng.choices(["single", "basket", "reward"], [70, 10, 20])[0]
    follow_up = None
    if shape == "reward":
        wanted, items = {ANY: 1}, [{"reward": rng.choice(list(REWARDS))}]
    else:
        names = rng.sample(PROVIDERS, 1 if shape == "single" else rng.choice([2, 3]))
        wanted = {name: rng.choices([1, 2], [9, 1])[0] for name in names}
        items = [item(name, **GOODS[name], quantity=units) for name, units in wanted.items()]
        if rng.random() < (FIRST_SHARE if number < SHORT_RUN else LATER_SHARE):
            follow_up = _follow_up(names, rng, turns)
    respond_async = rng.random() < 0.2 or bool(follow_up and follow_up.kind == "withdraw")
    called_off = rng.random() < 0.05 and not follow_up
    key, callers = key_for(number), draw_callers(rng)
    return Purchase(key, wanted, items, callers, respond_async, called_off, follow_up)


def _follow_up(names, rng, turns):
    provider = max(names, key=lambda name: len(FOLLOW_UPS[name]))
    kind = next(turns[provider])
    if len(names) > 1 and kind in ("pay", "refund_payment"):  # these are for a whole order
        kind = "cancel"
    if provider == "gps" and rng.random() < 0.8:  # most would be too late, and refused unsent
        return None
    return FollowUp(kind, provider, f"{rng.randint(100, 600) / 100:.2f}", draw_callers(rng))


def draw_callers(rng):
    one = rng.randrange(2)
    return rng.choices([[one], [one, 1 - one], [one, one, 1 - one]], [70, 20, 10])[0]
