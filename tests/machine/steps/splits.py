"""Sharing a programme's people between connections with `split`."""

from tests.machine.registry import ANY_STEP, step, story
from tests.machine.site import reward
from tests.support.world import merged

SHARES = [
    {"giftpro": 1, "rewardops": 1},
    {"gps": 9, "rewardops": 1},
    {"gps": 1, "rewardops": 9},
    {"rewardops": 1},
    {},
]


@step(weight=2, shares=list(range(len(SHARES))))
async def set_split(site, model, *, shares):
    """The treat gets every route, and gives up its own strategy. Other rewards keep theirs."""
    treat = reward("gps", "giftpro", "rewardops") | {"strategy": None}
    tables = merged(site.tables, {"programmes": {"staff": {"rewards": {"treat": treat}}}})
    tables["programmes"]["staff"]["split"] = SHARES[shares]
    if tables == site.tables:
        return False
    await site.reload(tables)
    return True


_SCHEDULED = ("order", {"what": ["newest reward"], "meets": [None], "send_in": [300]})
# Held orders are released under the shares that they were drawn by, or under new ones.
story("set_split", _SCHEDULED, _SCHEDULED, ANY_STEP, "fall_due")
story("set_split", _SCHEDULED, "set_split", _SCHEDULED, "fall_due")
