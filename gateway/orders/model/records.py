"""An order as it is stored. Field names here are stored data: add to them, never rename one."""

from collections.abc import Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Literal

import msgspec

from gateway.catalogue.pricing import ExactCost, ItemPrice, Terms, price_basket
from gateway.ledger.records import Part, Record, as_datetime
from gateway.ledger.send_state import CancelWish
from gateway.ledger.values import Versioned
from gateway.lib.ids import part_id
from gateway.orders.model.emails import MailRecord
from gateway.orders.model.lines import ItemFigures, LineAmounts, amounts_by_position
from gateway.orders.model.parcels import distinct
from providers.orders import Line, Placement
from schemas.codes import Asset, IssuedStatus
from schemas.handover import HandoverBy, HandoverMode, HandoverStatus
from schemas.holds import ApprovalDecision
from schemas.lifecycle import CodesState, PaymentStatus, Status, roll_up
from schemas.money import ZERO, Money
from schemas.orders import HistoryEntry, Reason, Tracking
from schemas.requests import Customer, OrderOptions, Recipient
from schemas.review import Candidate, ReviewReason

ORDER_PREFIX = "ord_"
FULFILMENT_PREFIX = "ful"
MAX_HISTORY = 1000
# ISO 4217's code for "no currency".
NO_CURRENCY = "XXX"


def item_id(order_key: str, position: int) -> str:
    return f"itm{order_key}{position:02}"


class HandoverPlan(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Who hands an item over on one route, as was decided when it was routed."""

    by: HandoverBy
    # The setting under which it was decided.
    mode: HandoverMode | None = None
    posted: bool = False
    # The provider cannot carry the item's message, so the gateway e-mails it.
    mails_message: bool = False


class HandoverRecord(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    by: HandoverBy
    status: HandoverStatus = HandoverStatus.WAITING
    at: float | None = None


class Sourcing(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One way to supply an item, as the catalogue had it. Its cost is checked when it is sent."""

    provider: str
    # None if the order was imported, or recorded before products were.
    product: str | None = None
    variant: str
    sku: str
    qualified_sku: str | None = None
    name: str
    handle: dict[str, str] = {}
    value: Money | None = None
    # What a voucher of a fixed value is worth.
    face_value: Money | None = None
    options: dict[str, str] = {}
    codes: CodesState = CodesState.NONE
    cost: ExactCost
    # None if the order was imported, or recorded before hand-overs were.
    handover: HandoverPlan | None = None


class ItemRecord(msgspec.Struct, kw_only=True, omit_defaults=True):
    """One item of an order: how it is supplied, its share of the price, status and codes."""

    # Its index among the request's items.
    position: int
    reward: str | None = None
    quantity: int = 1
    message: str | None = None
    points: int | None = None
    sourcing: Sourcing = msgspec.field(name="supply")
    # A named reward's other routes, in the order to try them.
    fallbacks: list[Sourcing] = []
    # A named reward's settings for one unit, as they were when it was routed.
    price: Decimal | None = None
    max_cost: Decimal | None = None
    # The value that the caller chose for a named reward. A route may supply it as a fixed card.
    value: Money | None = None
    # Its shares of the order's cost and total.
    cost: Decimal = ZERO
    total: Decimal = ZERO
    status: Status = Status.QUEUED
    # How many of its units the provider has cancelled, refunded or failed.
    void_units: int = 0
    codes: CodesState = CodesState.NONE
    assets: list[Asset] = []
    # The assets that are void or replaced, by their index in `assets`.
    withdrawn_assets: dict[int, IssuedStatus] = {}
    # How to use its codes, and on what terms, if the provider's order says.
    instructions: str | None = None
    terms: str | None = None
    # Its first parcel, and any others.
    tracking: Tracking | None = None
    more_parcels: list[Tracking] = []
    # None until a code has come or something has been sent. Read it through `handover_of`.
    handover: HandoverRecord | None = None

    @property
    def parcels(self) -> list[Tracking]:
        return [self.tracking, *self.more_parcels] if self.tracking else []

    @property
    def void_quantity(self) -> int:
        """How many of its units cost nothing."""
        return self.quantity if self.status.costs_nothing else self.void_units

    def priced(self, sourcing: Sourcing | None = None) -> ItemPrice:
        """What it brings to its basket's price, on its present route or on another."""
        fixed = None if self.price is None else self.price * self.quantity
        return ItemPrice((sourcing or self.sourcing).cost, fixed)


class EarlierPrice(msgspec.Struct, frozen=True, kw_only=True):
    """The cost of each of a fulfilment's items, until a resend repriced it after `attempts`."""

    attempts: int
    until: float
    costs: list[ExactCost]


class FulfilmentRecord(Part, kw_only=True):
    """The items of an order that go to one provider as one order, and all that is known of it."""

    items: list[ItemRecord]

    # --- Progress (transitions.py) ---
    # When it stopped being under way.
    finished_at: float | None = None
    # When it took its present status, if that is under way.
    moved_at: float | None = None

    # --- Observation: what the provider has shown (tracking/, model/identity.py) ---
    provider_order_id: str | None = None
    placed_at: float | None = None
    provider_order_number: str | None = None
    # The reference that the provider first showed on it. Normally that is `id`.
    provider_reference: str | None = None
    # Further references that the same provider order has shown, such as one an operator accepted.
    other_references: list[str] = []
    # For knowing a provider order that lacks our reference: when the provider says it was made,
    # and whether its recipient may rightly differ from ours, by a forced link or a correction.
    provider_created_at: float | None = None
    recipient_may_differ: bool = False
    provider_status: str | None = None
    provider_cost: Money | None = None
    payment_status: PaymentStatus = PaymentStatus.PAID
    dispatch_due: bool | None = None
    # When the newest observation that was applied was taken, and a hash of what it showed.
    observed_at: float | None = None
    observed: bytes | None = None
    # When next to consider reading it from the provider.
    watch_at: float | None = None
    # Since when the provider is known to have more to show than was last read.
    stale_since: float | None = None
    # Hashes of the provider's notes that are already in the history.
    notes_seen: list[bytes] = []

    # --- Look-up: the search after an unknown outcome (unconfirmed/) ---
    # When the outcome of its latest attempt was found to be unknown.
    unconfirmed_at: float | None = None
    # When the present run of failed look-ups began.
    lookups_failing_since: float | None = None
    # A hash of the account that every attempt went to. None if that is not certain, as after a
    # restore: `absent_after` then does not apply.
    sent_to_account: bytes | None = None
    # When the first look-up that counts for `absent_after` ended.
    missed_at: float | None = None
    # How far look-ups have read the provider's list, and when one last began on all of it.
    bookmark: str | None = None
    whole_list_at: float | None = None
    earlier_prices: list[EarlierPrice] = []
    # Whether another store may have sent it, at a price that only the provider's bill can tell.
    price_in_doubt: bool = False
    # Connections known to have an order for it, or for items split from it, that is not linked.
    found_at: list[str] = []
    # In a recovered order: what the provider's copy has not shown.
    unknown: list[Literal["items", "quantity", "cost"]] = []

    # --- Review: what a person is shown, and has decided (admin/review/) ---
    # Flags that a person has dismissed, and whose cause is still there.
    dismissed: list[ReviewReason] = []
    # Other provider orders that have its reference, or that look like it.
    candidates: list[Candidate] = []
    # Provider orders that had its reference before we sent it. Only an operator links one.
    found_before_send: list[str] = []
    linked_by_operator: bool = False

    # --- Before it is sent (held/) ---
    # The fulfilment that had its items until the held order was routed again.
    split_from: str | None = None
    # Stored format 2's note of a cancel. It becomes a wish as the record is read.
    cancel_asked_by: str | None = None

    def __post_init__(self) -> None:
        if self.cancel_asked_by:
            self.send_state.cancels.append(CancelWish(by=self.cancel_asked_by))
            self.cancel_asked_by = None

    @property
    def status(self) -> Status:
        items = self.items
        return items[0].status if len(items) == 1 else roll_up([item.status for item in items])

    @property
    def exact_cost(self) -> Decimal:
        """As quoted and unrounded, in the order's currency."""
        return sum((item.sourcing.cost.amount for item in self.items), ZERO)

    @property
    def void_quantity(self) -> int:
        return sum(item.void_quantity for item in self.items)

    @property
    def parcels(self) -> list[Tracking]:
        shown = [parcel for item in self.items if item.tracking for parcel in item.parcels]
        return shown and distinct(shown)

    @property
    def awaits_codes(self) -> bool:
        return any(item.codes is CodesState.PENDING for item in self.items)

    @property
    def is_open(self) -> bool:
        """Whether it still needs its provider."""
        return self.status.under_way or self.awaits_codes

    @property
    def current_at(self) -> float:
        """When it last certainly agreed with the provider. A create reply dates from the send."""
        return self.observed_at or self.send_state.last_sent_at or 0

    @property
    def is_mismatched(self) -> bool:
        """Whether its provider order's id now names another order, which must be left alone."""
        return ReviewReason.MISMATCH in (*self.flags, *self.dismissed)

    @property
    def is_bought_elsewhere(self) -> bool:
        """Whether a provider is known to have it, on another route or under another id."""
        # Stored format 2 has only the reason.
        reason = self.reason and self.reason.code
        return bool(self.found_at) or reason in ("sent_elsewhere", "split_since_backup")

    @property
    def unaccounted_attempts(self) -> bool:
        """Whether more attempts may have landed than there are orders to show for them."""
        others = sum(candidate.has_our_reference for candidate in self.candidates)
        return self.send_state.attempts > (self.provider_order_id is not None) + others


class ApprovalRecord(msgspec.Struct, kw_only=True, omit_defaults=True):
    # What the approver is asked for. It never changes, so nobody approves more than they saw.
    total: Money
    expires_at: float
    decision: ApprovalDecision | None = None
    decided_at: float | None = None
    by: str | None = None
    reason: str | None = None


class HoldRecord(msgspec.Struct, kw_only=True, omit_defaults=True):
    """Why an order was not sent at once. It stays on the order after the hold has ended."""

    send_at: float | None = None
    undo_until: float | None = None
    approval: ApprovalRecord | None = None
    # A keyed hash of the API key that placed it.
    placed_with: bytes = b""
    released_at: float | None = None
    # Why it could not be bought, when that was last checked.
    warning: Reason | None = None
    # When its release was first put off, and when to try it again.
    put_off_at: float | None = None
    retry_at: float | None = None
    # While its release waits for room or stock: `retry_at`, before which it is not overdue.
    excused_until: float | None = None
    # If it was restored from a backup: when that backup began.
    restored_since: float | None = None

    @property
    def until(self) -> float | None:
        return max(self.send_at or 0, self.undo_until or 0) or None

    @property
    def ends_at(self) -> float:
        """When its approval expires or, if it awaits none, when it is to be released."""
        if (approval := self.approval) and approval.decided_at is None:
            return approval.expires_at
        return max(self.until or 0, (approval and approval.decided_at) or 0)


class Recovery(msgspec.Struct, kw_only=True, omit_defaults=True):
    """Marks an order that was made after a restored backup, and rebuilt from providers' copies."""

    # When that backup began, and the connections that showed each of the order's parts.
    since: float
    sent_to: dict[str, list[str]] = {}
    # Index prefixes that stand in for the recipient's id, which no provider knows.
    recipient_hashes: list[str] = []
    # Cancels of the whole order, for any fulfilment that a replay adds.
    cancels: list[CancelWish] = []


class OrderRecord(Record[FulfilmentRecord], kw_only=True):
    """A stored order: its people, price, history and any hold. Its parts are its fulfilments."""

    version: int = 0
    reference: str | None = None
    customer: Customer = Customer()
    recipient: Recipient = Recipient()
    # The caller gave the recipient's e-mail address: it was not filled in from the customer's.
    recipient_email_given: bool = False
    options: OrderOptions = OrderOptions()
    payment_notes: str | None = None
    metadata: dict[str, str] = {}
    # The journal's keyed hashes of what was erased, so that a later refund reaches the same groups.
    erased_labels: list[bytes] = []
    erased_customer: bytes = b""
    # The index's keyed hash of an erased recipient, which keeps their allowance used, and when that
    # hash is to be removed.
    erased_recipient: str | None = None
    erased_recipient_until: float = 0
    # The day whose limits it counts against. None means the UTC day of `created_at`.
    local_day: date | None = None
    terms: Terms = Terms()
    cost: Money
    total: Money
    history: list[HistoryEntry] = []
    # Made at the provider before the gateway was: it counts against no spend limit.
    imported: bool = False
    # Its personal details have been erased, and a provider's notes must not bring them back.
    erased: bool = False
    # Its caller marked it as part of a bulk run. This is not in the request's fingerprint.
    bulk: bool = False
    # The name of the list that it was ordered from. This is not in the fingerprint either.
    batch: str | None = None
    hold: HoldRecord | None = None
    mail: MailRecord | None = None
    recovery: Recovery | None = None

    @property
    def id(self) -> str:
        return ORDER_PREFIX + self.key

    @property
    def items(self) -> list[ItemRecord]:
        return [item for fulfilment in self.parts for item in fulfilment.items]

    @property
    def status(self) -> Status:
        parts = self.parts
        return parts[0].status if len(parts) == 1 else roll_up([i.status for i in self.items])

    @property
    def payment_status(self) -> PaymentStatus:
        """The first status that is not `paid`. Failed fulfilments count only if all have failed."""
        if len(self.parts) == 1:
            return self.parts[0].payment_status
        live = [part for part in self.parts if part.status is not Status.FAILED] or self.parts
        unpaid = (p.payment_status for p in live if p.payment_status is not PaymentStatus.PAID)
        return next(unpaid, PaymentStatus.PAID)

    @property
    def held_parts(self) -> list[FulfilmentRecord]:
        return [part for part in self.parts if part.send_state.on_hold]

    @property
    def awaits_approval(self) -> bool:
        approval = self.hold and self.hold.approval
        return bool(approval and approval.decision is None and self.status is Status.HELD)

    @property
    def is_at_risk(self) -> bool:
        return bool(self.hold and self.hold.warning and self.held_parts)

    @property
    def hold_due_at(self) -> float | None:
        """When its hold next needs work. None if it has ended, or waits for an operator."""
        if self.hold is None or self.status is not Status.HELD:
            return None
        if any(ReviewReason.HELD_AT_RESTORE in part.flags for part in self.parts):
            return None
        return max(self.hold.ends_at, self.hold.retry_at or 0)

    @property
    def is_unreleased(self) -> bool:
        """Whether it was held, and this store has no record of its release."""
        return self.hold is not None and not self.hold.released_at

    @property
    def may_still_be_held(self) -> bool:
        """Whether it is held, or was in a backup and no provider is known to have any of it."""
        live = [part for part in self.parts if not part.status.costs_nothing]
        return self.is_reserved and bool(live) and not any(p.is_bought_elsewhere for p in live)

    @property
    def is_reserved(self) -> bool:
        """Whether it is kept out of the journal: it was held, and nothing shows it was released."""
        return self.is_unreleased and all(part.provider_order_id is None for part in self.parts)

    def lines(self) -> Mapping[int, LineAmounts]:
        """Each item's amounts, by its position. An imported order's are not known."""
        if self.imported or self.total.currency == NO_CURRENCY:
            return {}
        figures = [
            (it.position, ItemFigures(it.total, it.points, it.quantity, it.price, it.void_quantity))
            for fulfilment in self.parts
            for it in fulfilment.items
        ]
        return amounts_by_position(tuple(figures), self.total.currency, self.terms.points)

    def net_total(self, lines: Mapping[int, LineAmounts]) -> Money:
        """The total less void units, from `lines()`. An imported order costs all or nothing."""
        if self.imported:
            kept = self.total.amount * (not self.status.costs_nothing)
        else:
            kept = sum((line.net_total.amount for line in lines.values()), ZERO)
        return Money(kept, self.total.currency)

    def item_id(self, item: ItemRecord) -> str:
        return item_id(self.key, item.position)

    def next_part_id(self) -> str:
        return part_id(FULFILMENT_PREFIX, self.key, max(int(p.id[-2:]) for p in self.parts) + 1)

    def placed_no_earlier_than(self, fulfilment: FulfilmentRecord) -> datetime:
        return as_datetime(fulfilment.send_state.first_sent_at or self.created_at)

    def reprice(self) -> None:
        # In the request's order, so that a spare penny goes to the item that the quote gave it to.
        items = sorted(self.items, key=lambda item: item.position)
        self.cost, self.total, totals = price_basket([item.priced() for item in items], self.terms)
        costs = self.cost.split([item.sourcing.cost.amount for item in items])
        for item, cost, total in zip(items, costs, totals, strict=True):
            item.cost, item.total = cost.amount, total.amount

    def note(self, fulfilment: FulfilmentRecord | None, now: float, **entry: object) -> None:
        """Adds to the history. The keywords are those of HistoryEntry."""
        if fulfilment:
            entry = {"fulfilment_id": fulfilment.id, "provider": fulfilment.provider, **entry}
        self.history.append(HistoryEntry(at=as_datetime(now), **entry))  # type: ignore[arg-type]
        # A provider that flaps must not grow a record without end.
        if len(self.history) > MAX_HISTORY:
            del self.history[MAX_HISTORY // 2]

    def placement(self, fulfilment: FulfilmentRecord) -> Placement:
        lines, amounts = [], self.lines()
        for item in fulfilment.items:
            sourcing, total = item.sourcing, Money(item.total, self.total.currency)
            line = Line(
                sku=sourcing.sku,
                name=sourcing.name,
                quantity=item.quantity,
                handle=sourcing.handle,
                total=total,
                points=amounts[item.position].points if amounts else None,
                value=sourcing.value,
                options=sourcing.options,
                message=item.message,
            )
            lines.append(line)
        return Placement(
            reference=fulfilment.id,
            customer=self.customer,
            recipient=self.recipient,
            lines=lines,
            options=self.options,
            payment_status=fulfilment.payment_status,
            payment_notes=self.payment_notes,
        )


LoadedPart = tuple[Versioned[OrderRecord], FulfilmentRecord]
