"""One run: a fresh site and model, steps played on them, and the judge's checks after each."""

import asyncio
import contextlib
import logging
import tempfile
from datetime import UTC, datetime
from unittest.mock import AsyncMock, patch

import structlog

from gateway.admin.monitoring.activity import Activity
from tests.machine.model import DAY, Model
from tests.machine.registry import CHECKS, FINAL_CHECKS, HEALERS, STEPS, discover
from tests.machine.simulated_time import SimulatedLoop
from tests.machine.site import Site
from tests.support.stores import Server

discover()

# Near the end of a month. It is ahead of the store's own clock, which dates the journal otherwise.
START = datetime(datetime.now(UTC).year + 1, 3, 30, 9, tzinfo=UTC).timestamp()


class Violation(AssertionError):
    """What a check found wrong."""

    def __init__(self, check, sentence):
        super().__init__(f"{check}: {sentence}")
        self.check = check


@contextlib.contextmanager
def own_store():
    """Each run empties it, so no other test can share it."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, config={"appendonly": "no"}) as server,
    ):
        yield server


class Run:
    """Plays steps, each a name and its arguments. Raises Violation when a check fails."""

    def __init__(self, store_server, *, trace=None):
        self.steps = []
        self.is_finishing = False
        self._trace = trace
        self._crashes = []
        self._loop = SimulatedLoop(store_server, START)
        self.site, self.model = Site(self._loop, store_server), Model()

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.callback(structlog.configure, **structlog.get_config())
            structlog.configure(
                processors=[self._note_crash],
                wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR),
            )
            stack.enter_context(self._loop.everywhere())
            # It only feeds the console's charts, and would take a fifth of the time.
            stack.enter_context(patch.object(Activity, "record", AsyncMock()))
            self._run = stack.enter_context(asyncio.Runner(loop_factory=lambda: self._loop)).run
            stack.callback(lambda: self._run(self.site.close()))
            self._run(self.site.open())
            self._run(self._judge())
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._resources.close()

    def play(self, name, arguments):
        """Returns whether the step had any effect."""
        self.steps.append((name, arguments))
        step = STEPS[name]
        if acted := self._run(step.act(self.site, self.model, **step.defaults() | arguments)):
            self._run(self._judge())
        return bool(acted)

    def finish(self):
        """Ends every fault, lets all that is due happen, and runs the final checks."""
        self.is_finishing = True
        self._run(self._finish())

    async def _finish(self):
        site, model = self.site, self.model
        for heal in HEALERS:
            await heal(site, model)
        model.healed_at = site.clock.now()
        await self._judge()
        for _ in range(6):
            waiting = [each for each in model.orders if _may_yet_be_sent(each)]
            await site.wait(DAY if waiting else 1000)
            await self._judge()
            if not waiting:
                break
        for check in FINAL_CHECKS:
            async for sentence in check(site, model):
                raise Violation(check.__name__, sentence)

    async def _judge(self):
        site, model = self.site, self.model
        await site.clock.jump(0.002)  # providers' times are in milliseconds
        model.programmes = [each.tables["programmes"]["staff"] for each in site.gateways]
        ledgers = {}
        for name, control in site.control.items():
            ledgers[name] = await control.ledger()
            model.faulted[name] = await control.faulted_writes() if name in model.had_faults else []
            model.actions[name] = await control.actions() if ledgers[name] else []
        model.lists_at_gps = await site.control["gps"].calls("list_orders")
        model.observe(site.clock.now(), await site.listed("orders"), ledgers)
        if self._trace:
            self._trace(self)
        if self._crashes:
            raise Violation("no_crashes", self._crashes[0])
        for check in CHECKS:
            for sentence in check(model):
                raise Violation(check.__name__, sentence)

    def _note_crash(self, logger, level, line):
        if line.get("exc_info"):
            self._crashes.append(str(structlog.processors.format_exc_info(logger, level, line)))
        raise structlog.DropEvent


def _may_yet_be_sent(order):
    return not order.awaits_a_person and any(
        part["status"] in ("held", "queued") and not part["needs_review"] for part in order.parts
    )
