"""Backing up, losing the store, and recovering as the manual says."""

from tests.machine.model import NEVER
from tests.machine.registry import ANY_STEP, step, story
from tests.machine.steps.operators import resume
from tests.machine.steps.providers import LATE_BY, end_faults


class Backup:
    content = snapshot = None
    at = 0
    emails = None


@step(weight=3)
async def back_up(site, model):
    if not model.orders:
        return False
    backup = model.state(Backup)
    backup.content, backup.at = await site.back_up(), site.clock.now()
    backup.snapshot = await site.take_snapshot()
    backup.emails = {order.key: order.email for order in model.orders}
    model.requests.clear()
    return True


@step(weight=2, then_resume=[True, True, False], replaying=[True, False])
async def restore(site, model, *, then_resume, replaying):
    if (backup := model.state(Backup).content) is None:
        return False
    await _let_providers_settle(site, model)
    await site.restore(backup)
    return await _recover(site, model, then_resume, replaying)


@step(weight=2, then_resume=[True, True, False], replaying=[True, False])
async def put_back_snapshot(site, model, *, then_resume, replaying):
    if (snapshot := model.state(Backup).snapshot) is None:
        return False
    await _let_providers_settle(site, model)
    await site.put_back(snapshot, says_so=not any(map(model.bought, snapshot.unsent)))
    return await _recover(site, model, then_resume, replaying)


story(("order", {"send_in": [300]}), "back_up", "fall_due", ANY_STEP, "put_back_snapshot", weight=2)


async def _let_providers_settle(site, model):
    """The operator vouches for the providers' lists, so these must be whole."""
    await end_faults(site, model)
    if any(each["kind"] == "late_commit" for writes in model.faulted.values() for each in writes):
        await site.wait(LATE_BY)


async def _recover(site, model, then_resume, replaying):
    model.restores += 1
    model.top_ups.clear()  # the store may have lost them
    model.paused.update(site.control)
    for order in model.orders:
        order.restored = True
    if not replaying:
        _forget_requests(model, model.state(Backup))
    orders = {order.key: order for order in model.orders}
    for method, path, body, key in model.requests:
        reply = await site.caller(method, path, body, key=key)
        if (
            key in orders
            and reply.is_success
            and (reply.status_code != 200 or reply.json()["recovered"])
        ):
            model.accept(orders[key], reply.json())
    while then_resume and await resume(site, model, which=0):
        pass
    return True


def _forget_requests(model, backup):
    """Nobody repeats the cancels and corrections since the backup, so no store can honour them."""
    model.requests.clear()
    for order in model.orders:
        order.email = backup.emails.get(order.key, order.body["recipient"]["email"])
        order.cancels = [each for each in order.cancels if each.at < backup.at]
        for cancel in order.cancels:
            if cancel.withdrawn_at >= backup.at:
                cancel.withdrawn_at = NEVER
