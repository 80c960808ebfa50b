"""What a probe returns. Adapters import it from `providers.probing`."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    CONFIRMED = "confirmed"
    CONTRADICTED = "contradicted"
    NOT_TESTED = "not_tested"


@dataclass(frozen=True, slots=True)
class ProbeResult:
    """One probe's verdict.

    `detail` and `fix` go into the report, so they use only our own words, counts and amounts.
    What the provider wrote belongs in `examples`, which only the terminal shows.
    """

    verdict: Verdict
    detail: str
    fix: str | None = None
    examples: Sequence[str] = ()
