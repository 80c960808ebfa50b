"""Long work on the event loop, in slices that requests barely notice."""

import asyncio
from time import perf_counter

SHORTEST_SLICE = 0.0001
LONGEST_SLICE = 0.0005
# A slice lasts this share of the time that other work just took, so that a busy process still
# finishes a refresh.
SHARE = 0.25


class Pacer:
    def __init__(self) -> None:
        self._until = 0.0

    async def __call__(self) -> None:
        """Yields to the event loop if the present slice is used up."""
        left = perf_counter()
        if left >= self._until:
            await asyncio.sleep(0)
            back = perf_counter()
            self._until = back + min(max((back - left) * SHARE, SHORTEST_SLICE), LONGEST_SLICE)
