"""When a look-up may read only the orders that are new since the last. No I/O.

An order can join a provider's list late, below where the last look-up began. Reading only what
is new would never find it, so the whole list is read again as the order ages, and whenever
something is about to be decided on its absence.
"""

from gateway.ledger.send_state import Phase
from gateway.orders.model.records import FulfilmentRecord
from providers.orders import Finding
from providers.port import ConnectionSettings

# The whole list is read again at this age in seconds, and then each time it is so many times older.
FIRST_REREAD = 60.0
REREAD_FACTOR = 4


def usable(part: FulfilmentRecord, settings: ConnectionSettings, now: float) -> str | None:
    """The bookmark to read on from, or None if the whole list is due to be read again."""
    sent_at = part.send_state.last_sent_at
    # A resend that is waiting may yet be withdrawn by what a look-up finds.
    if part.whole_list_at is None or sent_at is None or part.send_state.phase is Phase.QUEUED:
        return None
    age_then = part.whole_list_at - sent_at
    due_at_age = max(FIRST_REREAD, age_then * REREAD_FACTOR)
    if age_then < settings.review_after:
        due_at_age = min(due_at_age, settings.review_after)
    return part.bookmark if now - sent_at < due_at_age else None


def note(part: FulfilmentRecord, finding: Finding, taken_at: float, *, from_bookmark: bool) -> None:
    if finding.bookmark is not None:
        part.bookmark = finding.bookmark
        if not from_bookmark:
            part.whole_list_at = taken_at
