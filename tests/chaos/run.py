"""One run: orders under faults, a few more without them, and the verdict."""

import asyncio
import contextlib
import time
from collections import Counter
from dataclasses import dataclass

import aiohttp

from tests.chaos import plants
from tests.chaos.account import AccountReader, joined
from tests.chaos.callers import Callers
from tests.chaos.deployment import Deployment
from tests.chaos.disruptions import Rounds, to_the_end
from tests.chaos.evidence import Evidence
from tests.chaos.extra_orders import order_until_all_have_fired
from tests.chaos.faults import LATE_COMMIT, PROVIDER_TIMEOUT, Faults
from tests.chaos.held_plan import APPROVAL_ABOVE, EXPIRES_AFTER, HOLD_FOR, with_held_orders
from tests.chaos.mail import FlakyRelay
from tests.chaos.names import HELD_PROGRAMME, PROGRAMME
from tests.chaos.plan import MARKUP, REWARDS, make_plan
from tests.chaos.receiver import FlakyReceiver
from tests.chaos.sandbox_process import sandbox_process
from tests.chaos.settling import settle
from tests.chaos.stalls import watching_for_stalls
from tests.support.holds import APPROVER
from tests.support.sandbox import Control
from tests.support.world import PROVIDERS, merged, standard_tables

PROGRESS_EVERY = 15


@dataclass(repr=False)  # asyncio would spend many seconds on that of a long run
class Report:
    # Each count's offences.
    verdict: dict[str, list[str]]
    evidence: Evidence
    extra_orders: int
    provider_calls: int
    answers: Counter
    kills: Counter
    failed_deliveries: int
    ordering_seconds: float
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
    main, last = make_plan(orders, seed)
    main = with_held_orders(main, seed)
    planned = len(main) + len(last)
    async with contextlib.AsyncExitStack() as stack:
        connections, control_url = await stack.enter_async_context(sandbox_process())
        receiver = await stack.enter_async_context(FlakyReceiver(seed))
        relay = await stack.enter_async_context(FlakyRelay(seed))
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        await stack.enter_async_context(session)
        tables = _tables(connections, receiver, relay, orders, absent_after)
        deployment = Deployment(folder, tables, store, env=plant and plants.environment(plant))
        await stack.enter_async_context(deployment.cuts)
        stack.callback(deployment.close)
        await to_the_end(deployment.start)
        urls = [gateway.url for gateway in deployment.gateways]
        controls = {name: Control(control_url, name) for name in PROVIDERS}
        faults = await stack.enter_async_context(contextlib.aclosing(Faults(controls, seed)))
        callers = Callers(session, urls, faults)
        rounds = Rounds(callers, deployment, faults, relay, seed)
        probed = [*(f"{url}/readyz" for url in urls), f"{control_url}/_control/gps/calls"]
        stalls = await stack.enter_async_context(watching_for_stalls(session, probed))

        began = time.monotonic()

        def tell(news):
            say(f"{time.monotonic() - began:5.0f} s  {news}")

        await faults.begin()
        async with asyncio.timeout(time_limit), asyncio.TaskGroup() as group:
            progress = group.create_task(_tell_progress(tell, callers, rounds, planned))
            await rounds.run(main, group)
            # A planted bug may keep a call from ever being made, and the run is red without it.
            if not plant:
                await order_until_all_have_fired(callers, faults, first_number=orders)
            await faults.end()
            receiver.flaky = relay.flaky = False
            progress.cancel()
            tell("the faults have stopped")
            await asyncio.sleep(LATE_COMMIT)
            await asyncio.gather(*map(callers.buy, last))
        ended = time.monotonic()

        readers = {
            False: AccountReader(session, urls, callers.programme),
            True: AccountReader(session, urls, HELD_PROGRAMME),
        }

        def read_account(is_held):
            asked = (each for each in callers.operations if (each.key in callers.holds) is is_held)
            operation_ids = {answer["id"] for each in asked for answer in each.answers}
            return readers[is_held].read(operation_ids, receiver.versions)

        async def from_each(read):
            return {name: await read(control) for name, control in controls.items()}

        async def gather_evidence():
            # The gateway's account first: the other records can only have grown since.
            account = joined(await read_account(False), await read_account(True))
            evidence = Evidence(
                wanted=callers.wanted,
                acknowledged=callers.acknowledged,
                operations=callers.operations,
                turned_away=callers.turned_away,
                ledgers=await from_each(Control.ledger),
                actions=await from_each(Control.actions),
                faulted_writes=await from_each(Control.faulted_writes),
                fired=faults.fired + relay.fired,
                due=[] if plant else faults.due + relay.due,
                disruptions=rounds.disruptions + stalls,
                events=list(receiver.order_events),
                account=account,
                errors_logged=await to_the_end(deployment.errors_logged),
                written_to_empty_store=deployment.written_to_empty_store,
                absent_after=bool(absent_after),
                holds=callers.holds,
                mailed=list(relay.mailed),
                mail_refused=list(relay.refused),
            )
            await to_the_end(evidence.save, folder)
            return evidence

        evidence, verdict = await settle(gather_evidence, limit=settle_limit, say=tell, plant=plant)
        return Report(
            verdict=verdict,
            evidence=evidence,
            extra_orders=len(callers.wanted) - planned,
            provider_calls=faults.calls,
            answers=callers.answers,
            kills=deployment.kills,
            failed_deliveries=receiver.failed,
            ordering_seconds=ended - began,
            settling_seconds=time.monotonic() - ended,
        )


def _tables(connections, receiver, relay, orders, absent_after):
    """The waits are shortened from minutes to seconds. Nothing that guards a send is changed."""
    quick = {
        "timeout": PROVIDER_TIMEOUT,
        "poll_interval": min(max(orders / 1000, 0.5), 15),
        "poll_overlap": 5,
        "review_after": 10,
        "breaker_reset": 0.2,
        "absent_after": absent_after,
    }
    plain = {"rewards": REWARDS, "markup": MARKUP, "handover": "email"}
    both = [PROGRAMME, HELD_PROGRAMME]
    approval = {"above": APPROVAL_ABOVE, "expires_after": EXPIRES_AFTER}
    changes = {
        "server": {"log_level": "warning"},
        "providers": dict.fromkeys(PROVIDERS, quick),
        "programmes": {
            PROGRAMME: plain,
            HELD_PROGRAMME: plain | {"hold_for": HOLD_FOR, "approval": approval},
        },
        "clients": {
            "staff-portal": {"programmes": both},
            "managers": APPROVER | {"programmes": [HELD_PROGRAMME]},
        },
        "mail": relay.table(),
        "webhooks": {"hr": {"programmes": both}},
        "webhook_delivery": {"retry_first": 0.2, "retry_longest": 2},
    }
    return merged(standard_tables(connections, receiver), changes)


async def _tell_progress(tell, callers, rounds, orders):
    while True:
        before = callers.finished
        await asyncio.sleep(PROGRESS_EVERY)
        rate = (callers.finished - before) / PROGRESS_EVERY
        latest = rounds.disruptions[-1].kind if rounds.disruptions else "none yet"
        tell(
            f"{callers.finished:,} of {orders:,} acknowledged, {rate:.0f} a second; "
            f"last disruption: {latest}"
        )
