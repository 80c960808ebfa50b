import pytest

from tests.admin.helpers import finished
from tests.audit.support import trail

pytestmark = pytest.mark.slow


async def test_a_restore_brings_the_trail_back_and_marks_the_gap(site):
    world = await site.start()
    order = await finished(world)
    await site.back_up()
    in_backup = await trail(world)
    await world.codes(order)

    world = await site.restore()
    *restored, mark = await trail(world)
    assert restored == in_backup
    assert [each["action"] for each in (*restored, mark)] == ["code_read", "export", "restore"]
    assert await trail(world, order_id=order["id"]) == in_backup[:1]
