"""What every record in the ledger has, and how one is indexed."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Any, Generic, NamedTuple, Self, TypeVar

import msgspec

from gateway.ledger.parking import parked_score
from gateway.ledger.postings import Charges
from gateway.ledger.send_state import SendState
from schemas.orders import Reason
from schemas.review import ReviewReason

RESTORED = Reason("restored", "it may have been sent after the backup was made")
# The `by` of the pauses that a restore makes.
PAUSED_BY_RESTORE = "restore"
# The fingerprint of a record that a restore rebuilt from a provider's copy, without its request.
UNKNOWN_REQUEST = b""

_EPOCH = datetime.fromtimestamp(0, UTC)
_MILLISECOND = timedelta(milliseconds=1)


class Part(msgspec.Struct, kw_only=True, omit_defaults=True):
    """One guarded call to one provider: an order's fulfilment, or an operation's step."""

    id: str
    provider: str
    send_state: SendState = msgspec.field(name="guard")
    reason: Reason | None = None
    # Why a person should look at it.
    flags: list[ReviewReason] = []
    # When next to look for the result of an attempt whose outcome is unknown.
    lookup_at: float | None = None

    def flag(self, reason: ReviewReason) -> bool:
        """False if it was already flagged for that."""
        if reason in self.flags:
            return False
        self.flags.append(reason)
        return True

    def unflag(self, *reasons: ReviewReason) -> None:
        if self.flags:
            self.flags = [flag for flag in self.flags if flag not in reasons]


P = TypeVar("P", bound=Part)


class Record(msgspec.Struct, Generic[P], kw_only=True, omit_defaults=True):
    """What orders and operations have in common: a key, a revision and parts to send.

    It is stored whole, compressed and encrypted. Times are epoch seconds on the store's clock.
    """

    # Derived from the idempotency key, so the record is its own entry in the table of keys.
    key: str
    programme: str
    fingerprint: bytes
    client: str
    created_at: float
    updated_at: float
    # Rises with every commit.
    revision: int = 0
    # Whether it is in the journal. False only if its last commit predates the journal.
    journaled: bool = False
    traceparent: str | None = None
    parts: list[P]

    def part(self, part_id: str) -> P | None:
        return next((part for part in self.parts if part.id == part_id), None)

    def get_part(self, part_id: str) -> P:
        """A part that is known to be this record's: parts are never removed."""
        at = int(part_id[-2:])
        if at < len(self.parts) and self.parts[at].id == part_id:
            return self.parts[at]
        # A recovered order has only the parts that providers showed.
        if part := self.part(part_id):
            return part
        raise IndexError(part_id)

    @property
    def lacks_request(self) -> bool:
        return self.fingerprint == UNKNOWN_REQUEST

    @property
    def needs_review(self) -> bool:
        return any(part.flags for part in self.parts)


class Tombstone(msgspec.Struct, omit_defaults=True):
    """Keeps an idempotency key taken when its record is gone."""

    # The request's fingerprint, if retention removed the record.
    fingerprint: bytes | None = None
    # Set for an order made after the backup that was restored, which a provider has and we do not:
    # the earliest time at which it may have been sent.
    sent_since: float | None = None
    # The connections that show each of that order's parts.
    sent_to: dict[str, list[str]] = {}
    # What the removed record had spent, so that a restore can count it again.
    spend: dict[str, int] = {}
    # The order may be another store's. If a request comes with its key, it was this store's.
    unexplained: bool = False


class QueueKind(StrEnum):
    """A kind of work. Each connection has its own queue of each."""

    SEND = "send"
    LOOKUP = "lookup"
    # The first look-ups of an attempt, which in LOOKUP could have long to wait.
    NEW_LOOKUP = "new-lookup"
    WATCH = "watch"
    # The first reads of an order whose codes are to come, which in WATCH could have long to wait.
    CODES = "codes"
    # A held order's release, or the expiry of its approval.
    RELEASE = "release"
    # An order's e-mail. Its one queue is under NO_CONNECTION.
    MAIL = "mail"


# Stands in for a connection in the queues of work that needs none. No connection has this name.
NO_CONNECTION = "@none"


class Job(NamedTuple):
    queue: QueueKind
    connection: str
    part_id: str


@dataclass(slots=True)
class Indexes:
    """Everything outside a record that follows from it. A commit writes the difference."""

    # Members of the programme's index, which is ordered by their text.
    entries: set[str] = field(default_factory=set)
    due: dict[Job, float] = field(default_factory=dict)
    # Minor units counted in each of the programme's spend counters.
    spend: Mapping[str, int] = field(default_factory=dict)
    # What it costs, for the journal.
    charges: Charges | None = None
    # Names that only one record may own at a time.
    locks: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, record: Record[Any]) -> Self:
        """The index entries and jobs that every kind of record has."""
        indexes = cls({BY_UPDATE + sortable(record.updated_at) + record.key})
        if record.needs_review:
            indexes.entries.add(IN_REVIEW + sortable(record.created_at) + record.key)
        for part in record.parts:
            indexes.due |= _send_jobs(part)
            if part.lookup_at is not None:
                indexes.due[Job(QueueKind.LOOKUP, part.provider, part.id)] = part.lookup_at
        return indexes


def _send_jobs(part: Part) -> dict[Job, float]:
    """The part's place in the queues of what is to be sent."""
    state = part.send_state
    if state.waits_for:  # in each route's queue, to go with whichever opens first
        return {
            Job(QueueKind.SEND, connection, part.id): parked_score(block, state.expires_at)
            for connection, block in state.waits_for.items()
        }
    due_at = state.due_at
    return {} if due_at is None else {Job(QueueKind.SEND, part.provider, part.id): due_at}


# Prefixes of the index. What follows each is a time and the record's key.
IN_REVIEW = "n "
BY_UPDATE = "u "


class BacklogState(StrEnum):
    """How far a part that still needs its provider has come."""

    QUEUED = "q"
    UNCONFIRMED = "u"
    PLACED = "p"
    HELD = "h"


def open_at(connection: str, state: BacklogState) -> str:
    """A prefix of the index, followed by the time since when and the part's id."""
    return f"o {connection} {state} "


def sortable(moment: float) -> str:
    """A time whose text sorts as the time does."""
    return f"{int(moment * 1000):011x}"


def is_position(text: str) -> bool:
    """Whether it has the form of a time and a record's key, as a caller's cursor must."""
    return re.fullmatch(r"[0-9a-v]{35}", text) is not None


def moment_in(position: str) -> float:
    """The time at the start of an index position."""
    return int(position[:11], 16) / 1000


def name_in(position: str) -> str:
    """What follows the time in an index position: a record's key or a part's id."""
    return position[11:]


def as_datetime(moment: float) -> datetime:
    """To the millisecond that the index has, so that a shown time can be used as a filter."""
    return _EPOCH + _MILLISECOND * int(moment * 1000)
