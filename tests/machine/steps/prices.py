"""Offering a reward at a fixed price, and changing that price or its routes."""

from tests.machine.model import MAX_COST, PRICED
from tests.machine.registry import ANY_STEP, step, story
from tests.machine.site import reward
from tests.support.world import merged


@step(weight=2, price=["10", "13"], routes=["gps giftpro rewardops", "rewardops gps", "gps"])
async def set_reward_price(site, model, *, price, routes):
    settings = reward(*routes.split()) | {"price": price, "max_cost": str(MAX_COST)}
    tables = merged(site.tables, {"programmes": {"staff": {"rewards": {PRICED: settings}}}})
    if tables == site.tables:
        return False
    await site.reload(tables)
    return True


_REWARD = {"what": ["newest reward"], "meets": [None]}
# The cost or the price changes under an order that is queued, or held.
story(
    "set_reward_price",
    ("pause", {"provider": ["gps"]}),
    ("pause", {"provider": ["rewardops"]}),
    ("order", _REWARD | {"send_in": [0]}),
    ("change_price", {"pounds": [11, 9]}),
    ("wait", {"seconds": [100]}),
    "resume",
    "resume",
)
story(
    "set_reward_price",
    ("order", _REWARD | {"send_in": [300]}),
    "set_reward_price",
    ANY_STEP,
    "fall_due",
)
