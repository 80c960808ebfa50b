"""Changing who must hand vouchers over, and reading their codes."""

from tests.machine.judge.handovers import Reads
from tests.machine.registry import ANY_STEP, WHICH, pick, step, story
from tests.support.world import merged


@step(weight=2, mode=["platform", "provider", None])
async def set_handover(site, model, *, mode):
    tables = merged(site.tables, {"programmes": {"staff": {"handover": mode}}})
    if tables == site.tables:
        return False
    await site.reload(tables)
    return True


@step(weight=2, which=WHICH)
async def read_codes(site, model, *, which):
    with_codes = [each for each in model.orders if _has_codes(each)]
    if not (order := pick(with_codes, which)):
        return False
    reply = (await site.caller("GET", f"orders/{order.id}/codes")).raise_for_status()
    valid = {code["item_id"] for code in reply.json()["data"] if code["status"] == "valid"}
    model.state(Reads).update(dict.fromkeys(valid, model.restores))
    return True


def _has_codes(order):
    return order.shown and any(item["codes"] == "ready" for item in order.shown["items"])


_REWARD = {"what": ["newest reward"], "quantity": [1]}
# The setting changes under an order that has yet to fail over, or to be released.
story(
    ("pause", {"provider": ["gps"]}),
    ("pause", {"provider": ["giftpro"]}),
    ("order", _REWARD | {"send_in": [0], "meets": [None]}),
    ("set_handover", {"mode": ["provider"]}),
    "resume",
    "resume",
    ("wait", {"seconds": [100]}),
)
story(("order", _REWARD | {"send_in": [300]}), "set_handover", ANY_STEP, "fall_due", "read_codes")
