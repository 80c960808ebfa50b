"""One run: the storm, the calm after it, and the verdict."""

import asyncio
import contextlib
import time
from collections import Counter
from dataclasses import dataclass

import aiohttp

from tests.chaos import plants
from tests.chaos.account import AccountReader
from tests.chaos.callers import Callers
from tests.chaos.deployment import Deployment
from tests.chaos.evidence import Evidence
from tests.chaos.judge import LASTING, OF_THE_STORM, judge
from tests.chaos.names import PROGRAMME
from tests.chaos.plan import MARKUP, REWARDS, make_plan
from tests.chaos.sandbox_process import sandbox_process
from tests.chaos.stalls import watching_for_stalls
from tests.chaos.storm import Storm, to_the_end
from tests.chaos.weather import LATE_COMMIT, PROVIDER_TIMEOUT, FlakyReceiver, Weather
from tests.support.sandbox import Control
from tests.support.world import PROVIDERS, merged, standard_tables

REVIEW_AFTER = 10
# How long the faults may outlast the orders, for the sake of one that has yet to fire.
FAULTS_LINGER = 60


@dataclass
class Report:
    # Each count's offences.
    verdict: dict[str, list[str]]
    evidence: Evidence
    provider_calls: int
    answers: Counter
    kills: Counter
    failed_deliveries: int
    storm_seconds: float
    settling_seconds: float


async def run_chaos(
    folder,
    *,
    orders,
    seed,
    store,
    time_limit,
    settle_limit,
    absent_after=None,
    plant=None,
    say=lambda _: None,
):
    """Raises TimeoutError if the orders are not all acknowledged within `time_limit` seconds."""
    stormy, calm = make_plan(orders, seed)
    async with contextlib.AsyncExitStack() as stack:
        connections, control_url = await stack.enter_async_context(sandbox_process())
        receiver = await stack.enter_async_context(FlakyReceiver(seed))
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        await stack.enter_async_context(session)
        tables = _tables(connections, receiver, orders, absent_after)
        deployment = Deployment(folder, tables, store, env=plant and plants.environment(plant))
        await stack.enter_async_context(deployment.cuts)
        stack.callback(deployment.close)
        await to_the_end(deployment.start)
        urls = [gateway.url for gateway in deployment.gateways]
        controls = {name: Control(control_url, name) for name in PROVIDERS}
        weather = Weather(controls, seed)
        callers = Callers(session, urls, weather)
        storm = Storm(callers, deployment, weather, seed=seed, say=say)

        began = time.monotonic()
        await weather.begin()
        probed = [*(f"{url}/healthz" for url in urls), f"{control_url}/_control/gps/calls"]
        async with asyncio.timeout(time_limit), watching_for_stalls(session, probed) as stalls:
            await storm.run(stormy)
            await _linger(weather)
            await weather.end()
            receiver.flaky = False
            await asyncio.sleep(LATE_COMMIT)
            await asyncio.gather(*map(callers.buy, calm))
        calmed = time.monotonic()

        reader = AccountReader(session, urls, callers.programme)
        wanted = {purchase.key: purchase.wanted for purchase in stormy + calm}
        operation_ids = {answer["id"] for each in callers.operations for answer in each.answers}
        faulted_writes = {name: await each.faulted_writes() for name, each in controls.items()}

        async def gather_evidence():
            # The gateway's account first: the other records can only have grown since.
            account = await reader.read(operation_ids)
            return Evidence(
                wanted=wanted,
                acknowledged=callers.acknowledged,
                operations=callers.operations,
                turned_away=callers.turned_away,
                ledgers={name: await each.ledger() for name, each in controls.items()},
                actions={name: await each.actions() for name, each in controls.items()},
                faulted_writes=faulted_writes,
                fired=weather.fired,
                due=weather.due,
                blows=storm.blows + stalls,
                events=list(receiver.order_events),
                account=account,
                errors_logged=await to_the_end(deployment.errors_logged),
                written_to_empty_store=deployment.written_to_empty_store,
                absent_after=bool(absent_after),
            )

        evidence, verdict = await _settle(gather_evidence, calmed + settle_limit, say)
        return Report(
            verdict=verdict,
            evidence=evidence,
            provider_calls=weather.calls,
            answers=callers.answers,
            kills=deployment.kills,
            failed_deliveries=receiver.failed,
            storm_seconds=calmed - began,
            settling_seconds=time.monotonic() - calmed,
        )


def _tables(connections, receiver, orders, absent_after):
    """The waits are shortened from minutes to seconds. Nothing that guards a send is changed."""
    quick = {
        "timeout": PROVIDER_TIMEOUT,
        "poll_interval": min(max(orders / 1000, 0.5), 15),
        "poll_overlap": 30,
        "review_after": REVIEW_AFTER,
        "breaker_reset": 0.5,
        "absent_after": absent_after,
    }
    changes = {
        "server": {"log_level": "warning"},
        "providers": dict.fromkeys(PROVIDERS, quick),
        "programmes": {PROGRAMME: {"rewards": REWARDS, "markup": MARKUP}},
        "webhook_delivery": {"retry_first": 0.2, "retry_longest": 2},
    }
    return merged(standard_tables(connections, receiver), changes)


async def _linger(weather):
    for _ in range(FAULTS_LINGER):
        if await weather.all_have_fired():
            return
        await asyncio.sleep(1)


async def _settle(gather_evidence, deadline, say):
    """Judges until nothing is amiss, or something is that time cannot mend, or time is up."""
    while True:
        began = time.monotonic()
        evidence = await gather_evidence()
        verdict = await to_the_end(judge, evidence)  # meanwhile the receiver goes on answering
        counts = {name: len(each) for name, each in verdict.items() if each}
        waited_for = counts.keys() - OF_THE_STORM
        if not waited_for or counts.keys() & LASTING or began > deadline:
            return evidence, verdict
        say("settling: " + ", ".join(f"{name} {count}" for name, count in counts.items()))
        # Most of the processor is left to the gateways.
        await asyncio.sleep(min(max(3 * (time.monotonic() - began), 1), 30))
