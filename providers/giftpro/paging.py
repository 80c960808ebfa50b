"""GiftPro does not say whether its pages count from 0 or from 1."""

from collections.abc import Awaitable, Callable
from typing import Any

ORDERS_PER_PAGE = 50


class PageNumbers:
    """Fetches pages 1, 2, 3 and so on of one list, in that order.

    The first is asked for with no `p`, and the next with `p=1`. If that is the first again, pages
    count from 1. This is learnt afresh on every walk: a wrong guess that was kept would hide a
    page each time, where asking only ever reads one twice.
    """

    def __init__(self, fetch: Callable[[int | None], Awaitable[list[Any]]]) -> None:
        self._fetch = fetch
        self._first: list[Any] = []
        self._p = 0

    async def entries(self, number: int) -> list[Any]:
        if number == 1:
            self._first, self._p = await self._fetch(None), 0
            return self._first
        entries = await self._next()
        return await self._next() if number == 2 and entries == self._first else entries

    async def _next(self) -> list[Any]:
        self._p += 1
        return await self._fetch(self._p)
