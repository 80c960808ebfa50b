"""Where a part waits in its queue while its connection is blocked.

A queue is scored by when each part is due. A parked part's score is its deadline less a large
offset, one for each kind of block. So it is overdue to anyone who reads the queue plainly, and
nothing has to be written for it to go. Only while that very block lasts does the scheduler add the
offset back, and leave the part until its deadline.
"""

from gateway.connections import Block

# More than any time in epoch seconds.
BAND = 1e10
# These numbers are part of stored scores: never change one.
_BANDS = {Block.PAUSED: 1, Block.OUT_OF_FUNDS: 2, Block.BREAKER_OPEN: 3}


def offset_of(block: Block) -> float:
    return _BANDS[block] * BAND


def parked_score(block: Block, deadline: float | None) -> float:
    """A parked part's score in its queue, which is always below 0."""
    return min(deadline or BAND, BAND - 1) - offset_of(block)
