"""One run: the storm, the calm after it, and the verdict."""

import asyncio
import contextlib
import itertools
import time
from collections import Counter
from dataclasses import dataclass
from functools import partial
from random import Random

import aiohttp

from gateway.sandbox import Sandbox
from tests.chaos.callers import Callers
from tests.chaos.deployment import Deployment
from tests.chaos.judge import Evidence, Verdict, judge
from tests.chaos.plan import REWARDS, make_plan
from tests.chaos.weather import LATE_COMMIT, PROVIDER_TIMEOUT, FlakyReceiver, Weather
from tests.support.sandbox import Control
from tests.support.waiting import eventually
from tests.support.world import ADMIN_KEY, KEY, PROVIDERS, STAFF, merged, standard_tables

ORDERS_PER_ROUND = 500
BLOWS = ("gateway", "store", "gateway", "everything", "provider")
PROVIDER_DOWN_FOR = 2


@dataclass
class Report:
    verdict: Verdict
    evidence: Evidence
    weather: Weather
    answers: Counter
    kills: Counter
    failed_deliveries: int
    errors_logged: Counter
    storm_seconds: float
    settling_seconds: float


async def run_chaos(folder, *, orders, seed, store, time_limit, settle_limit, say=lambda _: None):
    """Raises TimeoutError if the orders are not all acknowledged within `time_limit` seconds."""
    plan = make_plan(orders, seed)
    async with contextlib.AsyncExitStack() as stack:
        sandbox = await stack.enter_async_context(Sandbox(advance_after=1))
        receiver = await stack.enter_async_context(FlakyReceiver(seed))
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        await stack.enter_async_context(session)
        deployment = Deployment(folder, _tables(sandbox, receiver, orders), store)
        stack.callback(deployment.close)
        await _to_the_end(deployment.start)
        urls = [gateway.url for gateway in deployment.gateways]
        controls = {name: Control(sandbox.control_url, name) for name in PROVIDERS}
        weather = Weather(controls, seed)
        callers = Callers(session, urls, weather)

        began = time.monotonic()
        await weather.begin()
        async with asyncio.timeout(time_limit):
            await _storm(plan, callers, deployment, controls, Random(f"blows {seed}"), say)
        await weather.end()
        receiver.flaky = False
        calmed = time.monotonic()

        async def gather_evidence():
            # The gateway's account first: the other records can only have grown since.
            cases = await _listed(session, f"{urls[0]}/v1/admin/review", ADMIN_KEY)
            listed = await _listed(session, f"{urls[1]}{STAFF}/orders", KEY)
            return Evidence(
                wanted={purchase.key: purchase.wanted for purchase in plan},
                acknowledged=callers.acknowledged,
                ledgers={name: await control.ledger() for name, control in controls.items()},
                refusals=weather.faults["refuse"],
                events=[e["data"] for e in receiver.events() if e["type"].startswith("order.")],
                orders=listed,
                cases=cases,
            )

        evidence, verdict = await _settle(gather_evidence, calmed + settle_limit, say)
        return Report(
            verdict=verdict,
            evidence=evidence,
            weather=weather,
            answers=callers.answers,
            kills=deployment.kills,
            failed_deliveries=sum(each.status != 204 for each in receiver.deliveries),
            errors_logged=deployment.errors_logged(),
            storm_seconds=calmed - began,
            settling_seconds=time.monotonic() - calmed,
        )


def _tables(sandbox, receiver, orders):
    """The waits are shortened from minutes to seconds. Nothing that guards a send is changed."""
    quick = {
        "timeout": PROVIDER_TIMEOUT,
        "poll_interval": max(orders / 2000, 0.5),
        "poll_overlap": 30,
        "review_after": 10,
        "breaker_reset": 1,
    }
    changes = {
        "server": {"log_level": "warning"},
        "providers": dict.fromkeys(PROVIDERS, quick),
        "programmes": {"staff": {"rewards": REWARDS}},
        "webhook_delivery": {"retry_first": 0.2, "retry_longest": 2},
    }
    return merged(standard_tables(sandbox.connections, receiver), changes)


async def _storm(plan, callers, deployment, controls, dice, say):
    """In rounds. Each lets more orders loose, and strikes while they are in flight."""
    rounds = max(len(plan) // ORDERS_PER_ROUND, len(BLOWS))
    async with asyncio.TaskGroup() as group:
        for number, blow in zip(range(rounds), itertools.cycle(BLOWS)):
            first, last = (len(plan) * n // rounds for n in (number, number + 1))
            for purchase in plan[first:last]:
                group.create_task(callers.buy(purchase))
            mark = first + int((last - first) * dice.uniform(0.1, 0.6))
            await eventually(lambda mark=mark: callers.finished >= mark, timeout=float("inf"))
            say(f"{callers.finished:,} acknowledged; down goes: {blow}")
            match blow:
                case "gateway":
                    await _to_the_end(partial(deployment.crash_gateway, dice.randrange(2)))
                case "store":
                    await _to_the_end(deployment.crash_store)
                case "everything":
                    await _to_the_end(deployment.crash_everything)
                case "provider":
                    control = controls[dice.choice(PROVIDERS)]
                    await control.refuse_connections()
                    await asyncio.sleep(PROVIDER_DOWN_FOR)
                    await control.accept_connections()


async def _settle(gather_evidence, deadline, say):
    """Judges until nothing is amiss, or something is that time cannot mend, or time is up."""
    pause = LATE_COMMIT + 1
    while True:
        await asyncio.sleep(pause)
        began = time.monotonic()
        evidence = await gather_evidence()
        verdict = judge(evidence)
        if verdict.clean or verdict.duplicates or time.monotonic() > deadline:
            return evidence, verdict
        counts = (f"{name} {len(each)}" for name, each in verdict.offences().items() if each)
        say(f"settling: {', '.join(counts)}")
        pause = max(time.monotonic() - began, 1)


async def _listed(session, url, key):
    entries, query = [], {"limit": 200}

    async def read_page():
        headers = {"Authorization": f"Bearer {key}"}
        async with session.get(url, params=query, headers=headers) as reply:
            if reply.status == 503:
                return None
            reply.raise_for_status()
            return await reply.json()

    while True:
        page = await eventually(read_page)
        entries += page["data"]
        if not page["next_cursor"]:
            return entries
        query["cursor"] = page["next_cursor"]


async def _to_the_end(work):
    """In a thread that is waited for even on cancellation, lest it start a process afterwards."""
    task = asyncio.ensure_future(asyncio.to_thread(work))
    try:
        await asyncio.shield(task)
    finally:
        await asyncio.wait([task])
