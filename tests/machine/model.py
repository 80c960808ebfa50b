"""What people asked for, what they were told, and what the providers did.

The judge works from this alone. Neither imports anything from the gateway.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

from tests.machine.registry import ROUTE_RULES

DAY = 86400
QUEUE_DEADLINE = 3 * DAY
BREAKER_FAILURES = 2
NEVER = float("inf")
CARRIED_OUT_LATE = ("late_commit", "latency")
# The reward that has a price. GiftPro always costs more than its `max_cost`, and GPS sometimes.
PRICED, MAX_COST = "priced", Decimal("10.50")
VOID = ("failed", "cancelled", "refunded")


def amount(money):
    return Decimal(money["amount"])


def moment(text):
    return datetime.fromisoformat(text).timestamp()


def may_use(programme, provider):
    return all(allows(programme, provider) for allows in ROUTE_RULES)


@dataclass
class Purchase:
    """An order in a provider's own ledger."""

    provider: str
    id: str
    fulfilment: str
    price: Decimal
    at: float
    request: dict
    codes: list[str]


@dataclass
class Cancel:
    operation: str
    fulfilments: list[str]
    at: float
    # By fulfilment: the calls that a provider had taken by then, and would carry out late.
    on_their_way: Counter
    withdrawn_at: float = NEVER


@dataclass
class Outage:
    """A provider that answers reads, and fails every order or has no funds for it."""

    kind: str
    began_at: float
    earlier_faults: int
    noticed_at: float = NEVER
    judged_to: float = 0
    # The orders taken since then that had another healthy route, and those sent here all the same.
    avoidable: int = 0
    trials: int = 0


@dataclass
class TopUp:
    """One that the gateway made at once, while `limits.include_top_ups` was on."""

    amount: Decimal
    order: "Order"
    at: float


@dataclass
class Order:
    """An order that the gateway accepted."""

    key: str
    body: dict
    id: str
    email: str
    # What the gateway last showed of it. None if a restore lost it, and its replay was refused.
    shown: dict | None = None
    fulfilments: set[str] = field(default_factory=set)
    due_at: float = 0
    reserved: Decimal = Decimal(0)
    # The routes that have been able to buy it within its reservation ever since it was accepted.
    routes: set[str] = field(default_factory=set)
    needs_approval: bool = False
    lowest_threshold: Decimal = Decimal(0)
    approved: Decimal | None = None
    approved_at: float = 0
    rejected: bool = False
    cancels: list[Cancel] = field(default_factory=list)
    restored: bool = False

    @property
    def reward(self):
        return self.body["items"][0].get("reward")

    @property
    def send_at(self):
        return moment(self.body["send_at"]) if "send_at" in self.body else 0

    @property
    def status(self):
        return self.shown and self.shown["status"]

    @property
    def parts(self):
        return self.shown["fulfilments"] if self.shown else []

    @property
    def lacks_request(self):
        """Whether a restore rebuilt it from the providers' copies, and nobody has replayed it."""
        is_recovered = self.shown and self.shown["recovered"]
        codes = (entry.get("code") for entry in self.shown["history"]) if is_recovered else ()
        return bool(is_recovered) and "completed_by_replay" not in codes

    @property
    def is_unreleased(self):
        hold = self.shown and self.shown["hold"]
        is_placed = any(part["provider_order_id"] for part in self.parts)
        return bool(hold and not hold["released_at"] and not is_placed)

    @property
    def awaits_approval(self):
        return self.status == "held" and "approval" in self.shown["hold"]["reasons"]

    @property
    def awaits_a_person(self):
        """A held order goes whole, so a case on one fulfilment keeps the others back."""
        has_case = any(part["needs_review"] for part in self.parts)
        return self.awaits_approval or (self.is_unreleased and has_case)

    @property
    def person(self):
        return self.body["recipient"]["id"]

    @property
    def quantity(self):
        return self.body["items"][0].get("quantity", 1)

    @property
    def deadline(self):
        return max(self.due_at, self.approved_at) + QUEUE_DEADLINE


class Model:
    """One run's history. Steps write to it, and checks read it."""

    def __init__(self):
        self.now = 0.0
        self.healed_at = NEVER
        self.orders: list[Order] = []
        # Each running gateway's `[programmes.staff]`, the newest last.
        self.programmes: list[dict] = []
        self.prices = {"gps": Decimal(10), "rewardops": Decimal(10), "giftpro": Decimal(15)}
        # From when to when GPS charged a price that the gateways had yet to hear of.
        self.surprises: list[tuple[float, float]] = []
        self.purchases: list[Purchase] = []
        self.new_purchases: list[Purchase] = []
        # Orders that a provider cancelled at once for lack of funds. They are no purchases.
        self.unfunded: list[Purchase] = []
        self.top_ups: list[TopUp] = []
        # By provider: what else it did, such as top-ups, and the writes that met a fault.
        self.actions: dict[str, list[dict]] = {}
        self.faulted: dict[str, list[dict]] = {}
        self.lists_at_gps = 0
        # Callers' requests since the last backup, as (method, path, body, key).
        self.requests: list[tuple] = []
        self.restores = 0
        self.paused: set[str] = set()
        # A breaker remembers a fault for long after it has ended, so nothing is taken out of this.
        self.had_faults: set[str] = set()
        # Where calls have been slow. A jump of the clock can make a gateway give up on one.
        self.slow_at: set[str] = set()
        self.outages: dict[str, Outage] = {}
        # By fulfilment: resends that an operator ordered although that provider had the order.
        self.rash_resends = Counter()
        self.closed_by_operator: set[str] = set()
        self._keys = 0
        self._states = {}

    def state(self, kind):
        """This run's instance of `kind`, in which a file of steps or checks keeps its own notes."""
        if kind not in self._states:
            self._states[kind] = kind()
        return self._states[kind]

    @property
    def disturbed(self):
        """The providers that the gateway may have reason to avoid."""
        return self.paused | self.had_faults

    def new_key(self, kind):
        self._keys += 1
        return f"{kind}-{self._keys}"

    def accept(self, order, shown):
        """Notes the terms on which the gateway took an order: at first, or anew after a restore."""
        programme = self.programmes[-1]
        order.due_at = max(moment(shown["created_at"]), order.send_at)
        order.reserved = amount(shown["total"])
        order.lowest_threshold = Decimal(programme["approval"]["above"])
        order.needs_approval = order.reserved > order.lowest_threshold
        order.routes = set(self.prices)
        self.show(order, shown)

    def show(self, order, shown):
        order.shown = shown
        if shown is None:
            return
        order.fulfilments |= {part["id"] for part in order.parts}
        order.reserved = min(order.reserved, amount(shown["total"]))
        for programme in self.programmes:
            threshold = Decimal(programme["approval"]["above"])
            order.lowest_threshold = min(order.lowest_threshold, threshold)
        order.routes &= self._routes_within_reservation(order)
        for programme in self.programmes:
            unmet = {each for each in order.routes if not may_use(programme, each)}
            # A held basket is bought whole or not at all.
            order.routes = order.routes - unmet if order.reward or not unmet else set()

    def observe(self, now, orders, ledgers):
        self.now = now
        shown = {each["id"]: each for each in orders}
        for order in self.orders:
            self.show(order, shown.get(order.id))
        known = {(each.provider, each.id) for each in self.purchases + self.unfunded}
        unpaid = {a["order_id"] for a in self.actions["rewardops"] if a["kind"] == "unfunded"}
        new = [
            Purchase(
                provider,
                each["id"],
                each["reference"],
                Decimal(each["price"]),
                moment(each["created_at"]),
                each["request"],
                each["codes"],
            )
            for provider, ledger in ledgers.items()
            for each in ledger
            if (provider, each["id"]) not in known
        ]
        self.unfunded += [each for each in new if each.id in unpaid]
        self.new_purchases = [each for each in new if each.id not in unpaid]
        self.purchases += self.new_purchases

    def order_of(self, fulfilment):
        return next((order for order in self.orders if fulfilment in order.fulfilments), None)

    def bought(self, fulfilment, provider=None):
        mine = (each for each in self.purchases if each.fulfilment == fulfilment)
        return [each for each in mine if provider in (None, each.provider)]

    def met(self, fulfilment, *kinds):
        """The provider of each call to buy it that met one of these faults."""
        return [
            provider
            for provider, writes in self.faulted.items()
            for write in writes
            if write["kind"] in kinds and fulfilment in str(write["request"])
        ]

    def was_price_known(self, purchase):
        """A call that is carried out late is also charged whatever the price is by then."""
        is_surprise = any(start - 0.001 <= purchase.at <= end for start, end in self.surprises)
        return not (is_surprise or self.met(purchase.fulfilment, *CARRIED_OUT_LATE))

    def _routes_within_reservation(self, order):
        if order.reward:
            routes = self.programmes[-1]["rewards"].get(order.reward, {}).get("routes", [])
            named = {route["provider"] for route in routes}
            if order.reward == PRICED:
                price = Decimal(self.programmes[-1]["rewards"][PRICED]["price"]) if routes else 0
                fits = price * order.quantity <= order.reserved
                return {each for each in named if fits and self.prices[each] <= MAX_COST}
            return {each for each in named if self.prices[each] * order.quantity <= order.reserved}
        named = {part["provider"] for part in order.parts}
        cost = sum(self.prices[each] for each in named) * order.quantity
        return named if cost <= order.reserved else set()
