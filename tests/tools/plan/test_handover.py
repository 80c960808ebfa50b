import asyncio

from tests.support.processes import run_command, store_table, to_toml
from tests.support.world import merged, route
from tests.tools.plan.test_plan import rerouted, run_plan, staff


async def test_plan_says_when_somebody_else_would_hand_a_reward_over(
    world, store_settings, tmp_path
):
    tables = world.tables | {"store": store_table(store_settings)}
    swapped = await run_plan(tmp_path, tables, staff(rewards=rerouted(route("rewardops"))))
    assert "Hand-over changed (1)\n    treat: by the provider -> by the platform" in swapped

    narrowed = await run_plan(tmp_path, tables, staff(handover="provider"), "--all")
    assert 'treat cannot use rewardops 3011: does not meet handover = "provider"' in narrowed
    lost = narrowed.split("Products lost")[1]
    assert ("(rewardops 3011)" in lost, "(gps CAFE10)" in lost) == (True, False)


async def test_check_warns_of_codes_that_might_reach_nobody(world, store_settings, tmp_path):
    changes = {
        "server": {"public_url": None},
        "store": store_table(store_settings),
        "programmes": {"sales": {"handover": "platform"}},
        "clients": {"sales-portal": {"scopes": ["orders:write"]}},
    }
    (tmp_path / "rewards.toml").write_text(to_toml(merged(world.tables, changes)))
    result = await asyncio.to_thread(run_command, "check", cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    warnings = [line for line in result.stdout.splitlines() if " programmes." in line]
    beginnings = [
        "staff: reward treat has routes that differ in who hands it over: the provider at gps "
        "CAFE10, but the platform must read the code at rewardops 3011, giftpro 8",
        'sales: reward treat cannot use gps CAFE10: does not meet handover = "platform"',
        "sales: reward treat: nobody would hand its code over",
        "sales: nobody would hand the codes of its products over",
    ]
    for line, beginning in zip(warnings, beginnings, strict=True):
        assert line.startswith(f"warning programmes.{beginning}")
