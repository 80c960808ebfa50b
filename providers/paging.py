"""Reads a provider's numbered pages, and never mistakes part of a list for all of it."""

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from providers._watching import current_watcher
from providers.decoding import member
from providers.errors import ReadFailed

MAX_PAGES = 20_000
MAX_WALKS = 3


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
    if watcher := current_watcher.get():
        watcher.read_pages(len(seen))


async def whole_list(
    fetch: Callable[[int], Awaitable[Sheet]], *, id_field: str = "id", maybe_unpaged: bool = False
) -> AsyncIterator[list[Any]]:
    """Like `pages`, for a list that entries may leave while it is read. Each entry comes once.

    When an entry leaves, the rest move up, and the first of the next page lands on a page already
    read. So unless the stated total stood still, the list is walked again until a walk adds
    nothing.
    """
    known: set[str | bytes] = set()
    totals: set[int | None] = set()
    ended_empty = False

    async def noted(number: int) -> Sheet:
        nonlocal ended_empty
        page = await fetch(number)
        totals.add(page.total)
        ended_empty = number > 1 and not page.entries
        return page

    def is_new(entry: object) -> bool:
        own_id, before = member(entry, id_field), len(known)
        known.add(msgspec.json.encode(entry) if own_id is None else str(own_id))
        return len(known) > before

    for walk in range(MAX_WALKS):
        totals.clear()
        page_count, known_before = 0, len(known)
        async for entries in pages(noted, maybe_unpaged=maybe_unpaged):
            page_count += 1
            if new := list(filter(is_new, entries)):
                yield new
        came_in_one = page_count <= 1 and not ended_empty
        stood_still = len(totals) == 1 and None not in totals
        if came_in_one or stood_still or (walk and len(known) == known_before):
            return
