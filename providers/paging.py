"""Reads a provider's numbered pages, and never mistakes part of a list for all of it."""

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from providers.errors import ReadFailed

MAX_PAGES = 20_000


@dataclass(frozen=True, slots=True, repr=False)
class Sheet:
    """One page of a list. `more` and `total` are None where the provider does not say."""

    entries: list[Any]
    more: bool | None = None
    total: int | None = None


async def pages(
    fetch: Callable[[int], Awaitable[Sheet]], *, limit: int = MAX_PAGES, maybe_unpaged: bool = False
) -> AsyncIterator[list[Any]]:
    """The entries of each page, from page 1. Raises ReadFailed rather than end early.

    With `maybe_unpaged`, the same page again is the end, unless more had been announced.
    """
    seen: set[int] = set()
    totals: list[int] = []
    count, more_expected = 0, False
    for number in range(1, limit + 1):
        page = await fetch(number)
        totals += [] if page.total is None else [page.total]
        if not page.entries:
            if more_expected or page.more:
                raise ReadFailed("empty_page", f"page {number} is empty, before the stated end")
            break
        if (digest := hash(msgspec.json.encode(page.entries))) in seen:
            if maybe_unpaged and not more_expected:
                break
            raise ReadFailed("repeated_page", f"page {number} repeats an earlier page")
        seen.add(digest)
        count += len(page.entries)
        yield page.entries
        if page.more is False:
            break
        more_expected = bool(page.more)
    else:
        raise ReadFailed("too_many_pages", f"the list goes on past {limit} pages")
    # The list may grow or shrink while it is read, so only its smallest stated size is required.
    if count < min(totals, default=0):
        raise ReadFailed("truncated", f"the list ended after {count} of {min(totals)} entries")
