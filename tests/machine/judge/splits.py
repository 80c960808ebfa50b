"""A `split` sends each person to one connection that has a share, while all are healthy."""

from tests.machine.model import may_use
from tests.machine.registry import check


class _Judged(set):
    """The orders that have been seen before."""


class _Drawn(dict):
    """By person and shares: the connection that they were first given."""


@check
def a_split_is_followed(model):
    """Judges only new held orders, since any other may have failed over before it is seen."""
    judged, drawn, programme = model.state(_Judged), model.state(_Drawn), model.programmes[-1]
    new = [order for order in model.orders if order.key not in judged]
    judged.update(order.key for order in new)
    shares = programme.get("split", {})
    if not shares or model.disturbed or model.restores:
        return
    if not all(may_use(programme, each) for each in shares):
        return
    for order in (each for each in new if each.reward and each.status == "held"):
        if "strategy" in programme["rewards"][order.reward]:
            continue
        provider, person = order.parts[0]["provider"], order.body["recipient"]["id"]
        if provider not in shares:
            yield f"{order.key} went to {provider}, which has no share in {shares}"
        elif (first := drawn.setdefault((person, str(shares)), provider)) != provider:
            yield f"{order.key} went to {provider}, but {person}'s earlier order to {first}"
