"""Walks a provider's numbered pages, and never mistakes a broken walk for a whole one."""

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from providers.errors import ReadFailed

MAX_PAGES = 20_000


@dataclass(frozen=True, slots=True, repr=False)
class Sheet:
    """One page. `more` and `total` are None where the provider does not say."""

    entries: list[Any]
    more: bool | None = None
    total: int | None = None


async def pages(
    fetch: Callable[[int], Awaitable[Sheet]], *, limit: int = MAX_PAGES, maybe_unpaged: bool = False
) -> AsyncIterator[list[Any]]:
    """The entries of each page, from page 1. Raises ReadFailed rather than end early.

    With `maybe_unpaged`, the same page again is the end, unless more had been promised.
    """
    seen: set[int] = set()
    totals: list[int] = []
    count, promised = 0, False
    for number in range(1, limit + 1):
        sheet = await fetch(number)
        totals += [] if sheet.total is None else [sheet.total]
        if not sheet.entries:
            if promised or sheet.more:
                raise ReadFailed("empty_page", f"page {number} is empty, before the stated end")
            break
        if (digest := hash(msgspec.json.encode(sheet.entries))) in seen:
            if maybe_unpaged and not promised:
                break
            raise ReadFailed("repeated_page", f"page {number} repeats an earlier page")
        seen.add(digest)
        count += len(sheet.entries)
        yield sheet.entries
        if sheet.more is False:
            break
        promised = bool(sheet.more)
    else:
        raise ReadFailed("too_many_pages", f"the list goes on past {limit} pages")
    # The list may grow or shrink during the walk, so only its smallest stated size is owed.
    if count < min(totals, default=0):
        raise ReadFailed("truncated", f"the list ended after {count} of {min(totals)} entries")
