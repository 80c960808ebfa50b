"""Judging again and again while the gateway catches up."""

import asyncio
import time

from tests.chaos.disruptions import to_the_end
from tests.chaos.judge import CATCHING_UP, KNOWN_EARLY, LASTING, judge
from tests.chaos.plants import PLANTS

SHORTEST_PAUSE, LONGEST_PAUSE = 1, 20


async def settle(gather_evidence, *, limit, say, plant=None):
    """Returns the last evidence and its verdict. `plant` is the name of a planted bug."""
    start, earlier = time.monotonic(), {}
    while True:
        began = time.monotonic()
        evidence = await gather_evidence()
        verdict = await to_the_end(judge, evidence)  # meanwhile the receiver goes on answering
        is_due = plant and began >= start + PLANTS[plant].sound_for
        expected = PLANTS[plant].caught_by if is_due else None
        if is_final(verdict, earlier, expected) or began > start + limit:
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
