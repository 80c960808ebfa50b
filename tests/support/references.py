"""Every way in which a provider's replies can leave our reference out."""

from itertools import combinations

import pytest

# GPS has no read of one order.
REPLIES = {
    "gps": ("create", "list"),
    "rewardops": ("create", "get", "list"),
    "giftpro": ("create", "get", "list"),
}
HIDING = [
    pytest.param((kind, hidden), id="-".join((kind, *hidden)))
    for kind, replies in REPLIES.items()
    for count in range(1, len(replies) + 1)
    for hidden in combinations(replies, count)
]


async def hide_reference(control, *replies):
    await control.switch(*(f"{reply}_hides_reference" for reply in replies))
