import re
from collections import Counter

import pytest

from gateway.admin.monitoring.activity import Activity, ActivityCounts
from gateway.lib.version import VERSION
from gateway.telemetry import metrics
from gateway.web.console.charts import Chart
from schemas.lifecycle import Status
from tests.support.world import treat
from tests.web.console.support import signed_in


async def verdicts(http):
    text = (await http.get("/console")).text
    return re.findall(r'<h3>(\w+)</h3>\s*<span class="badge \w+">([\w ]+)', text)


async def test_the_version_is_shown_once_signed_in(world):
    assert f"Version {VERSION}" in (await (await signed_in(world.running)).get("/console")).text
    page = await world.running.client().get("/console/sign-in")
    assert (page.status_code, VERSION in page.text) == (200, False)


async def test_the_least_healthy_provider_comes_first(world):
    http = await signed_in(world.running)
    assert {verdict for _, verdict in await verdicts(http)} == {"Healthy"}

    await world.control["giftpro"].refuse_connections()
    for _ in range(6):
        await world.place(treat("giftpro"), status=202)
    for _ in range(20):
        world.gateway.connections["rewardops"].limiter.report("create_order", "ok", 4.0, None)

    [worst, *others] = await verdicts(http)
    assert worst in [("giftpro", "Failing"), ("giftpro", "Breaker open")]
    assert others == [("rewardops", "Slow"), ("gps", "Healthy")]


async def test_an_empty_account_comes_first_and_can_be_resumed(world):
    await world.control["rewardops"].empty_account()
    await world.place(treat("rewardops"))
    http = await signed_in(world.running)
    assert (await verdicts(http))[0] == ("rewardops", "Out of funds")
    assert "/providers/rewardops/resume" in (await http.get("/console")).text


async def test_of_two_providers_with_errors_the_one_with_more_comes_first(world):
    for name, errors in (("gps", 1), ("giftpro", 3)):
        for outcome in errors * ["failed"] + 50 * ["ok"]:
            world.gateway.connections[name].limiter.report("list_orders", outcome, 0.01, None)

    ranked = await verdicts(await signed_in(world.running))
    assert ranked[:2] == [("giftpro", "Some errors"), ("gps", "Some errors")]


async def test_processes_add_up_and_a_repeated_flush_counts_nothing_twice(store):
    failures = metrics.ORDER_STATUS_CHANGES.labels("staff", Status.FAILED)
    earlier = Activity(store, {})
    failures.inc(2)
    await earlier.flush()
    await earlier.flush()
    later = Activity(store, {})
    failures.inc(3)

    assert (await later.history(5)).latest(5).orders(Status.FAILED) == 5


async def test_a_thousand_calls_cost_one_write_and_none_cost_none(store, monkeypatch):
    activity, writes, run = Activity(store, {}), [], store.run
    monkeypatch.setattr(store, "run", lambda *a, **k: writes.append(a) or run(*a, **k))
    for _ in range(1000):
        metrics.PROVIDER_SECONDS.labels("counted", "create_order").observe(0.2)
    await activity.flush()
    await activity.flush()

    assert len(writes) == 1
    assert (await activity.history(5)).latest(5).calls("counted") == 1000


def test_latency_is_interpolated_within_its_bucket():
    counts = {"within gps 0.25": 90, "within gps 0.5": 100, "within gps +Inf": 100}

    assert ActivityCounts(Counter(counts)).latency("gps") == pytest.approx(0.375)
    assert ActivityCounts().latency("gps") is None


def test_a_chart_has_a_round_scale_and_leaves_gaps_open():
    values = [0, 5, None, 17, 20]
    chart = Chart("Orders", "Per minute", {"new": values})

    assert chart.top == 20
    assert chart.line(values) == "M0.0 100.0L25.0 75.0M75.0 15.0L100.0 0.0"
