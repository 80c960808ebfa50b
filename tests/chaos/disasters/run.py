"""One run: orders, a disaster, the operator's recovery, and so on in turn. Then the verdict."""

import asyncio
import contextlib
import itertools
import time
from collections import Counter

import aiohttp

from tests.chaos import plants
from tests.chaos.account import AccountReader
from tests.chaos.deployment import errors_in
from tests.chaos.disasters.callers import ORDERS_A_SECOND, Callers
from tests.chaos.disasters.machine import Machine
from tests.chaos.disasters.operator import Operator
from tests.chaos.disruptions import for_a_while, to_the_end
from tests.chaos.evidence import Disaster, Evidence
from tests.chaos.faults import LATE_COMMIT, PROVIDER_TIMEOUT, Faults
from tests.chaos.held_plan import SOON
from tests.chaos.mail import FlakyRelay
from tests.chaos.names import PROGRAMME
from tests.chaos.plan import MARKUP, REWARDS, key_in
from tests.chaos.sandbox_process import sandbox_process
from tests.chaos.settling import settle
from tests.support.sandbox import Control
from tests.support.world import PROVIDERS, merged, standard_tables

# They take twice as long as the copy may lag, so that some are owed and some may be lost.
ORDERS_PER_DISASTER = 100
KINDS = ("lost disk", "snapshot")


async def run_disasters(
    folder, *, orders, seed, time_limit, settle_limit, plant=None, say=lambda _: None
):
    """Returns the evidence and its verdict. Raises TimeoutError after `time_limit` seconds."""
    kinds = itertools.islice(itertools.cycle(KINDS), max(orders // ORDERS_PER_DISASTER, len(KINDS)))
    async with contextlib.AsyncExitStack() as stack:
        connections, control_url = await stack.enter_async_context(sandbox_process())
        relay = await stack.enter_async_context(FlakyRelay(seed))
        relay.flaky = False
        session = await stack.enter_async_context(aiohttp.ClientSession())
        env = plant and plants.environment(plant)
        machine = Machine(folder, _tables(connections, relay), env=env)
        stack.callback(machine.gateway.close)
        await to_the_end(machine.gateway.start)
        controls = {name: Control(control_url, name) for name in PROVIDERS}
        faults = Faults(controls, seed)
        scene = Scene(session, machine, Operator(machine, folder / "operator.log"), controls, seed)
        began = time.monotonic()

        def tell(news):
            say(f"{time.monotonic() - began:5.0f} s  {news}")

        await faults.begin_on_creates()
        async with asyncio.timeout(time_limit):
            for kind in kinds:
                await scene.play(kind)
                tell(f"recovered from a {kind}, after {len(scene.callers.posted):,} orders")
            await faults.end()
            await asyncio.gather(*map(scene.callers.buy_one, PROVIDERS))

        async def gather_evidence():
            evidence = Evidence(
                account=await scene.read_account(),
                wanted=scene.callers.wanted,
                posted=scene.callers.posted,
                turned_away=scene.callers.turned_away,
                disasters=scene.disasters,
                unrecognised=sorted(scene.operator.told_of),
                ledgers=await scene.read_ledgers(),
                mailed=list(relay.mailed),
                errors_logged=_unforeseen(errors_in([machine.gateway]), scene.disasters),
            )
            await to_the_end(evidence.save, folder)
            return evidence

        return await settle(gather_evidence, limit=settle_limit, say=tell, plant=plant)


class Scene:
    """The machine, its callers and its operator, through one disaster after another."""

    def __init__(self, session, machine, operator, controls, seed):
        self._session = session
        self._machine = machine
        self._controls = controls
        self._turns = itertools.cycle(PROVIDERS)
        self.operator = operator
        self.callers = Callers(session, machine.gateway.url, seed)
        self.disasters = []

    async def play(self, kind):
        machine, half = self._machine, ORDERS_PER_DISASTER / ORDERS_A_SECOND / 2
        async with asyncio.TaskGroup() as group:
            ordering = group.create_task(self.callers.keep_ordering(group))
            await asyncio.sleep(half)
            snapshot_at = await self._take_snapshot() if kind == "snapshot" else None
            await asyncio.sleep(half if snapshot_at is None else half - SOON)
            await self._buy_with_hidden_reference()
            struck_at = time.time()
            await to_the_end(machine.lose_data)
            ordering.cancel()
        disaster = Disaster(kind, struck_at, time.time(), snapshot_at)
        self.disasters.append(disaster)
        if kind == "snapshot":
            await to_the_end(machine.put_back_snapshot)
            disaster.noticed = await to_the_end(self.operator.start_on_snapshot)
        else:
            # So that the restore ends in doubt, and the operator has to take the next step.
            await self._controls[next(self._turns)].fault("empty_page", "list_orders")
            await to_the_end(self.operator.restore_from_copy)
        await self._order_lookalikes()

    async def read_account(self):
        """Afresh each time, since a recovered order is older than the reading before it."""
        reader = AccountReader(self._session, [self._machine.gateway.url], PROGRAMME)
        return await reader.read((), {})

    async def read_ledgers(self):
        return {name: await control.ledger() for name, control in self._controls.items()}

    async def _take_snapshot(self):
        """It holds scheduled orders. Returns its time, once one of those has been bought."""
        keys = await asyncio.gather(*(self.callers.buy_one(at, send_in=SOON) for at in PROVIDERS))
        taken_at = time.time()
        await to_the_end(self._machine.take_snapshot)

        async def one_is_bought():
            entries = (entry for each in (await self.read_ledgers()).values() for entry in each)
            return any(key_in(e["request"]) in keys and not e["reference_hidden"] for e in entries)

        await asyncio.sleep(SOON)
        await for_a_while(one_is_bought)
        return taken_at

    async def _buy_with_hidden_reference(self):
        provider = next(self._turns)
        await self._controls[provider].fault("hide_reference", "create_order")
        await self.callers.buy_one(provider)

    async def _order_lookalikes(self):
        """One for each purchase that hides our reference, and whose order the gateway has lost."""
        account = await self.read_account()
        kept = {each["id"] for order in account.orders for each in order["fulfilments"]}
        for provider, entries in (await self.read_ledgers()).items():
            for entry in entries:
                if entry["reference_hidden"] and entry["reference"] not in kept:
                    await self.callers.buy_alike(key_in(entry["request"]), provider)


def _unforeseen(errors, disasters):
    """A snapshot is old, and must not displace the newer copy. Both are logged as errors."""
    snapshots = sum(each.kind == "snapshot" for each in disasters)
    return errors - Counter(store_is_old=snapshots, backup_failed=snapshots)


def _tables(connections, relay):
    quick = {
        "timeout": PROVIDER_TIMEOUT,
        "poll_interval": 1,
        "poll_overlap": 5,
        "review_after": PROVIDER_TIMEOUT + LATE_COMMIT,
    }
    programme = {"rewards": REWARDS, "markup": MARKUP, "handover": "email"}
    changes = {
        "server": {"log_level": "warning"},
        "providers": dict.fromkeys(PROVIDERS, quick),
        "programmes": {PROGRAMME: programme},
        "mail": relay.table(),
    }
    return merged(standard_tables(connections), changes)
