"""Time passing."""

from tests.machine.model import DAY
from tests.machine.registry import step


@step(weight=8, seconds=[100, 100, 100, 2, 10, 700, 700, DAY])
async def wait(site, model, *, seconds):
    await site.wait(seconds)
    return True


@step(weight=3)
async def fall_due(site, model):
    """Waits until just after the next scheduled order is due."""
    now = site.clock.now()
    ahead = [each.due_at - now for each in model.orders if each.status == "held"]
    if not (ahead := [seconds for seconds in ahead if seconds > 0]):
        return False
    await site.wait(min(ahead) + 7)
    return True
