"""Steps that are often drawn in a row, since features meet in the states that they lead to."""

from tests.machine.model import DAY
from tests.machine.registry import ANY_STEP, story

_AT_ONCE = {"send_in": [0], "quantity": [1]}
_REWARD = {"what": ["newest reward"], "meets": [None]}
_AT_GPS = {"what": ["newest reward", "gps"]}
_SCHEDULED = ("order", {"send_in": [300], "meets": [None], "quantity": [1, 2]})
_SCHEDULED_REWARD = ("order", _SCHEDULED[1] | _REWARD)
_LOST = ("order", _AT_ONCE | _AT_GPS | {"meets": ["drop_before", "hang"]})
_UNSEEN = ("order", _AT_ONCE | _AT_GPS | {"meets": ["unseen"]})
_UNTIL_REVIEW = ("wait", {"seconds": [100]})
_IN_FLIGHT = (
    "order",
    _AT_ONCE | _REWARD | {"meets": ["slow rate_limit", "slow refuse", "hang"], "waits": [False]},
)
_PAUSE_SPARE = ("pause", {"provider": ["giftpro"]})
_LIMIT = ("reload", {"change": ["daily limit", "monthly limit"]})
_SWAP = ("reload", {"change": ["swap to rewardops", "swap to giftpro", "only rewardops"]})

# An order whose outcome is unknown, until a person or `absent_after` decides.
story(_LOST, ANY_STEP, _UNTIL_REVIEW, "cancel", "decide", weight=2)
story(_LOST, _UNTIL_REVIEW, ANY_STEP, "decide", ANY_STEP, weight=2)
story(
    _UNSEEN,
    _UNTIL_REVIEW,
    "change_price",
    ("fault", {"provider": ["gps"], "kind": ["drop_before", "rate_limit", "refuse"]}),
    "decide",
    "end_faults",
    weight=2,
)
story(
    ("reload", {"change": ["absent_after"]}),
    _LOST,
    "cancel",
    ("order", _AT_ONCE | {"what": ["gps"], "meets": [None]}),
    ("wait", {"seconds": [700]}),
    weight=2,
)
# An order that waits in a queue.
story(_PAUSE_SPARE, "pause", "order", "cancel", "resume", weight=2)
# A call that is still in flight.
story(_IN_FLIGHT, ANY_STEP, "cancel", "wait", weight=2)
# The first wait ends before the call does, so that a cancel that is only queued would be parked.
story(
    _PAUSE_SPARE,
    ("order", _IN_FLIGHT[1] | {"meets": ["slow rate_limit"]}),
    ("pause", {"provider": ["gps"]}),
    ("cancel", {"which": [0], "waits": [False]}),
    ("wait", {"seconds": [0.6]}),
    ("wait", {"seconds": [10]}),
    ("resume", {"which": [1]}),
    ("wait", {"seconds": [10]}),
    weight=2,
)
story(_PAUSE_SPARE, _IN_FLIGHT, "pause", "cancel", ("wait", {"seconds": [10]}), "resume")
# A held order, and whatever has changed by the time it is released.
story(_SCHEDULED_REWARD, "pause", "fall_due", "resume", weight=2)
story("reload", _SCHEDULED_REWARD, "reload", ANY_STEP, "fall_due", weight=3)
# A second draw shows in one order of four, since only a move to the cheaper route is let through.
_ONE_LATER = ("order", _SCHEDULED_REWARD[1] | {"quantity": [1]})
story(("reload", {"change": ["weighted"]}), *[_ONE_LATER] * 6, "fall_due", weight=2)
story(
    ("reload", {"change": ["new reward", "only rewardops"], "beside_old": [True]}),
    _SCHEDULED_REWARD,
    "fall_due",
)
story(
    _LIMIT,
    ("order", {"quantity": [3], "send_in": [0], "meets": [None]}),
    ("wait", {"seconds": [DAY]}),
    ("order", {"quantity": [2], "send_in": [0]}),
    "approve",
    weight=2,
)
_VOUCHER = ("order", _AT_ONCE | {"what": ["giftpro"], "meets": [None]})
story(_LIMIT, _VOUCHER, "top_up", "top_up", "top_up")
story(
    ("reload", {"change": ["recipient limit"]}),
    ("reload", {"change": ["top-ups count"]}),
    _VOUCHER,
    *["top_up"] * 3,
)
# A dearer route, when a limit has nearly been reached.
story(
    ("reload", {"change": ["daily limit"]}),
    ("order", _REWARD | {"send_in": [0], "quantity": [1, 2]}),
    ("order", _REWARD | {"send_in": [0], "quantity": [2], "meets": ["refuse", "rate_limit"]}),
)
# What a lost store knew, and its backup does not.
story(_SCHEDULED, "back_up", "cancel", "fall_due", "restore", _UNTIL_REVIEW, "decide")
story(
    ("order", _SCHEDULED[1] | {"what": ["gps"]}),
    "back_up",
    "correct",
    "pause",
    "fall_due",
    "restore",
    _UNTIL_REVIEW,
    "decide",
    weight=2,
)
story("order", "back_up", _PAUSE_SPARE, "pause", _SCHEDULED, "correct", "fall_due", "restore")
story(_PAUSE_SPARE, "pause", "order", "back_up", "correct", "restore", _UNTIL_REVIEW, "decide")
story("back_up", _SCHEDULED, "correct", ANY_STEP, "restore", "fall_due", "decide")
story(_SCHEDULED, "back_up", "change_price", "fall_due", "restore")
story("order", "back_up", "order", "change_price", "restore")
story(_SCHEDULED_REWARD, "back_up", _SWAP, "fall_due", "restore", _UNTIL_REVIEW, "decide")
story("pause", "order", "back_up", ANY_STEP, "cancel", "restore", _UNTIL_REVIEW, "decide", weight=2)
_NO_REPLAYS = ("restore", {"replaying": [False]})
_BOUGHT = ("order", {"send_in": [0], "quantity": [1]})
story("order", "back_up", _BOUGHT, ANY_STEP, _BOUGHT, _NO_REPLAYS, ANY_STEP, "replay", weight=2)
# A programme with an order now and then, while its first route is of no use.
_NOW_AND_THEN = [("order", _AT_ONCE | _REWARD), ("wait", {"seconds": [700]})]
story(("outage", {"provider": ["gps"], "kind": ["orders fail"]}), *_NOW_AND_THEN * 4, weight=2)
story(("reload", {"change": ["swap to rewardops"]}), "empty_account", *_NOW_AND_THEN * 2, weight=2)
