"""What the judge is given. Providers go by their sandboxes' names, and times are epoch seconds."""

from dataclasses import dataclass, field
from functools import cached_property

import msgspec

from tests.chaos.plan import key_in

FILE_NAME = "evidence.msgpack"


@dataclass
class Asked:
    """An operation that a caller asked for, on one fulfilment of the purchase `key`."""

    key: str
    kind: str
    provider: str
    fulfilment_id: str
    # What the provider's record of it must show.
    detail: dict = field(default_factory=dict)
    # The id and status in each answer.
    answers: list[dict] = field(default_factory=list)


@dataclass
class MoveMade:
    """An `approve`, `reject` or `cancel` of a held order, from its first try to its answer."""

    action: str
    began: float
    ended: float
    # `succeeded`, an error's code, or another status of the cancel.
    answer: str


@dataclass
class Held:
    """What callers did with a purchase in the programme that holds its orders."""

    posted_at: float
    send_at: float | None
    acknowledged_at: float = 0
    moves: list[MoveMade] = field(default_factory=list)


@dataclass
class Disruption:
    kind: str
    began: float
    ended: float


@dataclass
class Disaster(Disruption):
    """It `began` with the kill, and `ended` once the data was gone."""

    # Of the snapshot that was put back, and whether the gateway then said that it was old.
    snapshot_at: float | None = None
    noticed: bool = False


@dataclass
class Posted:
    """An order that was posted once, in a run with disasters."""

    at: float
    send_at: float | None = None
    # The key and provider of the purchase that it was made to look like.
    like: tuple[str, str] | None = None
    order_id: str | None = None
    acknowledged_at: float = 0


@dataclass
class Mailed:
    """A message that the relay kept, whatever it then answered."""

    to: str
    message_id: str
    at: float
    # Those that could be a code or a key, from its subject, text and HTML.
    words: list[str]
    fault: str | None = None


@dataclass
class Account:
    """What the gateway says."""

    orders: list[dict]
    cases: list[dict]
    # The codes served for each order, by its id.
    codes: dict[str, list[dict]]
    # The status of each operation, by its id.
    operations: dict[str, str]
    # In /metrics, by period.
    spend: dict[str, float]
    journal: list[dict]
    # The spend report's rows, by provider and over all time.
    report: list[dict]
    # Everything here was true at this moment or later.
    read_at: float
    # In the budget, in pounds.
    reserved: str = "0"


@dataclass(kw_only=True)
class Evidence:
    # What the callers did. Units wanted from each provider, and the orders answered, by key.
    wanted: dict[str, dict[str, int]]
    acknowledged: dict[str, list[dict]] = field(default_factory=dict)
    operations: list[Asked] = field(default_factory=list)
    turned_away: list[str]
    # What the providers did, each by name.
    ledgers: dict[str, list[dict]]
    actions: dict[str, list[dict]] = field(default_factory=dict)
    faulted_writes: dict[str, list[dict]] = field(default_factory=dict)
    # How often each (provider, operation, kind of fault) fired, and those that had to.
    fired: dict[tuple[str, str, str], int] = field(default_factory=dict)
    due: list[tuple[str, str, str]] = field(default_factory=list)
    disruptions: list[Disruption] = field(default_factory=list)
    # Each order event that the receiver verified and accepted, with when it was `heard_at`.
    events: list[dict] = field(default_factory=list)
    account: Account
    errors_logged: dict[str, int]
    written_to_empty_store: list[str] = field(default_factory=list)
    # Whether the gateway may resend by itself.
    absent_after: bool = False
    # By key.
    holds: dict[str, Held] = field(default_factory=dict)
    # The relay's log: what it kept, oldest first, and the addresses that it refused for good.
    mailed: list[Mailed] = field(default_factory=list)
    mail_refused: list[str] = field(default_factory=list)
    # Only with `--disasters`: those, the orders by key, and each provider and order id that a
    # restore's report called unrecognised.
    disasters: list[Disaster] = field(default_factory=list)
    posted: dict[str, Posted] = field(default_factory=dict)
    unrecognised: list[tuple[str, str]] = field(default_factory=list)

    def save(self, folder):
        draft = folder / "evidence.draft"
        draft.write_bytes(msgspec.msgpack.encode(self))
        draft.replace(folder / FILE_NAME)

    @classmethod
    def load(cls, folder):
        return msgspec.msgpack.decode((folder / FILE_NAME).read_bytes(), type=cls)

    def purchases(self):
        return ((provider, entry) for provider, each in self.ledgers.items() for entry in each)

    def fulfilments(self):
        return ((order, each) for order in self.account.orders for each in order["fulfilments"])

    def entry_for(self, fulfilment):
        return self.entries.get((fulfilment["provider"], fulfilment["provider_order_id"]))

    @cached_property
    def entries(self):
        return {(provider, entry["id"]): entry for provider, entry in self.purchases()}

    @cached_property
    def buyers(self):
        """The key behind each of `entries`."""
        return {at: key_in(entry["request"]) for at, entry in self.entries.items()}

    @cached_property
    def keys(self):
        """The key behind each of the gateway's orders, by its id."""
        return {order["id"]: order["reference"] for order in self.account.orders}

    @cached_property
    def reasons(self):
        """By case. An order's case has the id of its fulfilment."""
        return {case["id"]: case["reasons"] for case in self.account.cases}
