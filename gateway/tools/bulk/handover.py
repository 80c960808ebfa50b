"""Warning that a list's codes will reach nobody unless a person hands them out."""

import shlex
from collections.abc import Iterator, Sequence

from gateway.tools.bulk.batch import Batch
from gateway.tools.bulk.entries import BatchEntry
from schemas.handover import HandoverBy


def handover_warnings(batch: Batch, new: Sequence[BatchEntry]) -> Iterator[str]:
    """A list has no platform behind it to read the codes that are left to one."""
    platform, certain, possible = HandoverBy.PLATFORM, 0, 0
    for entry in new:
        if any(each.by is platform for each in entry.handovers):
            certain += 1
        elif any(platform in each.on_failover for each in entry.handovers):
            possible += 1
    if certain:
        yield f"Warning: nobody will send the codes of {certain} of these orders."
    if possible:
        yield (
            f"Warning: the routes of {possible} of these orders differ in who hands the reward "
            "over. After a failover, nobody would send the code."
        )
    if certain or possible:
        options = shlex.join(["--programme", batch.programme, "--batch", batch.name])
        yield (
            f"To hand them out yourself, run `rewards-gateway orders codes {options} codes.xlsx` "
            'afterwards. To have them e-mailed, first set handover = "email" on the programme, '
            "and on any reward that has a handover of its own."
        )
