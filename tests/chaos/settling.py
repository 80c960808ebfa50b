"""Judging again and again while the gateway catches up."""

import asyncio
import time

from tests.chaos.disruptions import to_the_end
from tests.chaos.judge import CATCHING_UP, KNOWN_EARLY, LASTING, judge

SHORTEST_PAUSE, LONGEST_PAUSE = 1, 20


async def settle(gather_evidence, *, limit, say, expected=None):
    """Returns the last evidence and its verdict. `expected` is the count of a planted bug."""
    deadline, earlier = time.monotonic() + limit, {}
    while True:
        began = time.monotonic()
        evidence = await gather_evidence()
        verdict = await to_the_end(judge, evidence)  # meanwhile the receiver goes on answering
        if is_final(verdict, earlier, expected) or began > deadline:
            return evidence, verdict
        counts = (f"{name} {len(each):,}" for name, each in verdict.items() if each)
        say(f"settling: {', '.join(counts)}")
        earlier = verdict
        # Most of the processor is left to the gateways.
        await asyncio.sleep(min(max(3 * (time.monotonic() - began), SHORTEST_PAUSE), LONGEST_PAUSE))


def is_final(verdict, earlier, expected=None):
    """Whether nothing is amiss that time could mend, or something is that it cannot.

    The records are read one after another while they change, so an offence must be seen twice.
    """
    amiss = {name for name, offences in verdict.items() if offences}
    repeated = {name for name in amiss if set(verdict[name]) & set(earlier.get(name, ()))}
    return (
        amiss <= KNOWN_EARLY
        or not repeated.isdisjoint(LASTING)
        or (expected in repeated and amiss.isdisjoint(CATCHING_UP))
    )
