"""Bringing a restored journal into line with the restored records.

A backup copies the journal after the records, so it may have postings of changes that its records
do not show. Those would be posted again when the changes are next seen.
"""

import asyncio
import math

from gateway.bootstrap import Gateway
from gateway.ledger.journal import Journal
from gateway.ledger.values import Tombstoned, Versioned
from gateway.tools.backup.archive import Archive, Records

_AT_ONCE = 200


async def restore_journals(gateway: Gateway, archive: Archive) -> None:
    """Drops the postings that are ahead of their records, and works out the totals.

    Call it before any record changes.
    """
    codecs = {repository.name: repository.codec for repository in gateway.repositories}
    revisions: dict[str, dict[str, float]] = {}
    for entry in archive:
        if isinstance(entry, Records):
            known = revisions.setdefault(entry.programme, {})
            # If a key was copied twice, the first copy is the one that is restored.
            for key, value in entry.values.items():
                match codecs[entry.repository].decode(entry.programme, key, value):
                    case Versioned(record=record):
                        known.setdefault(key, record.revision)
                    case Tombstoned(tombstone=tombstone) if not tombstone.sent_since:
                        # The record is gone, but all its postings stay.
                        known.setdefault(key, math.inf)
    await gateway.registry.read()
    for programme in gateway.registry.programmes:
        await _restore(gateway.finance.journal, programme, revisions.get(programme, {}))


async def _restore(journal: Journal, programme: str, revisions: dict[str, float]) -> None:
    start = ""
    while batch := await journal.read(programme, start=start, end="", limit=_AT_ONCE):
        await asyncio.gather(
            *(
                journal.restore(
                    programme,
                    posted,
                    keep=posted.posting().revision <= revisions.get(posted.record_key, 0),
                )
                for posted in batch
            )
        )
        start = batch[-1].position + "~"
