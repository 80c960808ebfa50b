"""The journal as callers see it."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice

from gateway.ledger.journal import POSITION_SIZE, Journal, Posted, compact
from gateway.ledger.postings import Posting
from gateway.ledger.records import as_datetime
from gateway.operations.records import OPERATION_PREFIX
from gateway.orders.model.records import ORDER_PREFIX, item_id
from schemas.finance import JournalEntry, PeriodQuery
from schemas.money import Money
from schemas.pages import Page, bad_cursor

# An entry's id is its posting's position and its own number in that posting, so ids sort in the
# journal's order.
_PREFIX = "ent_"
_ID = re.compile(_PREFIX + f"([0-9a-v]{{{POSITION_SIZE}}})[0-9]{{3}}")


async def list_entries(journal: Journal, programme: str, query: PeriodQuery) -> Page[JournalEntry]:
    """Oldest first."""
    start, after = compact(query.first) if query.first else "", query.cursor or ""
    if after:
        if not (cursor := _ID.fullmatch(after)):
            raise bad_cursor()
        start = max(start, cursor[1])
    end = compact(query.last) if query.last else ""
    # Two extra postings: the cursor's own may have no entries left, and one more shows whether
    # another page follows.
    found = await journal.read(programme, start=start, end=end, limit=query.limit + 2)
    postings = [(posted, posted.posting()) for posted in found]
    labels = await journal.labels.read(
        programme, (label for _, posting in postings for label in posting.labels)
    )
    following = (
        entry for pair in postings for entry in _entries(*pair, labels) if entry.id > after
    )
    entries = list(islice(following, query.limit))
    return Page(entries, entries[-1].id if next(following, None) else None)


def _entries(
    posted: Posted, posting: Posting, labels: Mapping[bytes, tuple[str, str]]
) -> Iterator[JournalEntry]:
    key = posted.record_key
    for number, entry in enumerate(posting.entries):
        yield JournalEntry(
            id=f"{_PREFIX}{posted.position}{number:03}",
            type=entry.type,
            date=posted.day,
            at=as_datetime(posted.at),
            amount=Money.from_minor_units(entry.amount, entry.place.currency),
            points=entry.points,
            order_id=None if posting.is_top_up else ORDER_PREFIX + key,
            item_id=None if entry.item is None else item_id(key, entry.item),
            operation_id=OPERATION_PREFIX + key if posting.is_top_up else None,
            provider=entry.place.provider,
            reward=entry.place.reward,
            client=posting.client,
            metadata=dict(labels[label] for label in posting.labels if label in labels),
            opening=posting.opening,
            imported=posting.imported,
        )
