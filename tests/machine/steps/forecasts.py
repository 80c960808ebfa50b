"""Asking `plan` what tighter limits would do."""

from decimal import Decimal

from msgspec.structs import replace

from gateway.config.programmes import RecipientLimit, SpendLimits
from gateway.tools.plan.held import held_at_risk
from gateway.tools.plan.inputs import Fetched, PlanInputs
from gateway.tools.plan.replay import replay
from tests.machine.judge.forecasts import Foreseen
from tests.machine.registry import ANY_STEP, step, story


def _inputs(gateway, **changes):
    current = gateway.config
    staff = replace(current.programmes["staff"], **changes)
    new = replace(current, programmes={"staff": staff})
    inputs = PlanInputs(current, new, gateway.store.names.to_current, refusals=[])
    loaded = gateway.catalogues._loaded()
    inputs.catalogues = {source: Fetched(loaded[source[0]], 0, []) for source in inputs.wanted}
    return inputs


def _per_recipient(**limit):
    return SpendLimits(per_recipient=[RecipientLimit(days=365, **limit)])


@step(most=[1, 2])
async def plan(site, model, *, most):
    if not model.orders:
        return False
    gateway, foreseen = site.gateways[-1].gateway, model.state(Foreseen)
    await site.clock.jump(0.002)  # a replay stops short of the present millisecond
    inputs = _inputs(gateway, limits=_per_recipient(orders=most))
    refusals = (await replay(gateway.store, inputs, days=365))["staff"].refusals
    foreseen.replayed = {each: group.code for group in refusals for each in group.order_ids}
    foreseen.most = most
    inputs = _inputs(gateway, limits=_per_recipient(amount=Decimal(1)), markup=Decimal(100))
    groups = (await held_at_risk(gateway.store, inputs))["staff"]
    foreseen.at_risk = {each for group in groups for each in group.order_ids}
    foreseen.orders = await site.listed("orders")
    return True


story("order", "order", ANY_STEP, "plan")
