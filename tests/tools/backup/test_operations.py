"""What a restore means for operations."""

import pytest

from tests.operations.support import billed, issued, only_case, operation_when, sell
from tests.support.world import gbp

pytestmark = pytest.mark.slow


async def test_a_suppliers_keys_survive_and_a_forgotten_one_is_not_sent(site):
    made = (await sell(site.world, "before")).json()
    await site.back_up()
    await sell(site.world, "after")
    world = await site.restore()  # under another encryption key

    assert (await sell(world, "before")).json() == made
    assert (await sell(world, "after")).json()["code"] == "outcome_unknown"
    assert (await only_case(world))["last_outcome"]["code"] == "restored"
    assert await billed(world) == 2


async def test_a_replayed_redeem_does_not_expire_as_unsent_and_its_version_rises(site):
    _, code = await issued(site.world)
    await site.back_up()
    body = {"code": code, "amount": gbp("4")}
    first = (await site.world.post("codes/redeem", body, key="till")).json()
    world = await site.restore()

    replay = (await world.post("codes/redeem", body, key="till")).json()
    assert (await operation_when(world, replay, "unconfirmed"))["version"] > first["version"]
    assert await world.control["giftpro"].calls("redeem_code") == 1
