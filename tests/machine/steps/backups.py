"""Backing up, losing the store, and recovering as the manual says."""

from tests.machine.registry import step
from tests.machine.steps.operators import resume
from tests.machine.steps.providers import LATE_BY, end_faults


class Backup:
    content = None


@step(weight=3)
async def back_up(site, model):
    if not model.orders:
        return False
    model.state(Backup).content = await site.back_up()
    model.requests.clear()
    return True


@step(weight=2, then_resume=[True, True, False])
async def restore(site, model, *, then_resume):
    if (backup := model.state(Backup).content) is None:
        return False
    # The operator vouches for the providers' lists, so these must be whole.
    await end_faults(site, model)
    if any(each["kind"] == "late_commit" for writes in model.faulted.values() for each in writes):
        await site.wait(LATE_BY)
    await site.restore(backup)
    model.restores += 1
    model.top_ups.clear()  # the store may have lost them
    model.paused.update(site.control)
    for order in model.orders:
        order.restored = True
    orders = {order.key: order for order in model.orders}
    for method, path, body, key in model.requests:
        reply = await site.caller(method, path, body, key=key)
        if key in orders and reply.status_code in (201, 202):
            model.accept(orders[key], reply.json())
    while then_resume and await resume(site, model, which=0):
        pass
    return True
