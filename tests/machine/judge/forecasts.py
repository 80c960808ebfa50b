"""What `plan` says of tighter limits is what counting each person's orders gives."""

from collections import Counter

from tests.machine.model import PRICED, VOID
from tests.machine.registry import check


class Foreseen:
    """What `plan` has just said, until the judge has read it."""

    def __init__(self):
        # The code of each refused order, by its id, with at most `most` orders for a person.
        self.replayed, self.most = None, 0
        # The held orders that would fail if prices doubled and a person could have only 1.00.
        self.at_risk = set()
        # The orders as they were shown at that moment.
        self.orders = []


@check
def plan_applies_the_limits(model):
    foreseen = model.state(Foreseen)
    if (replayed := foreseen.replayed) is None:
        return
    foreseen.replayed, had = None, Counter()
    known = {order.id: order for order in model.orders}
    for shown in sorted(foreseen.orders, key=lambda it: (it["created_at"], it["id"])):
        if (order := known.get(shown["id"])) is None or order.lacks_request:
            continue
        is_over = bool(order.reward) and had[order.person] >= foreseen.most
        code = replayed.get(order.id)
        if code in (None, "recipient_limit_exceeded") and is_over != bool(code):
            yield f"a replay says {code} of {order.key}, after {had[order.person]} for its person"
        had[order.person] += not code and shown["status"] not in VOID
        # A markup does not raise a fixed price.
        if (
            shown["status"] == "held"
            and order.reward != PRICED
            and order.id not in foreseen.at_risk
        ):
            yield f"plan does not warn of {order.key}, which would pass its person's limit"
