"""Which calls go wrong, and how."""

from random import Random
from typing import Annotated, Literal

from msgspec import Meta, Struct

FaultKind = Literal[
    "latency",
    "hang",
    "hang_after",
    "rate_limit",
    "error_before",
    "error_after",
    "drop_before",
    "drop_after",
    "cut_off",
    "late_commit",
    "hide_reference",
    "withhold_codes",
    "refuse",
    "expire_token",
    "lose_pingback",
    "unknown_status",
    "malformed_product",
    "html",
    "empty_page",
    "repeat_page",
    "withdraw_product",
]

PINGBACK = "pingback"

_PAGED = {"list_products", "list_changed_products", "list_orders", "list_supplier_orders"}
# What the operation "*" stands for, where a fault makes no sense on every call.
_DEFAULT_TARGETS: dict[FaultKind, set[str]] = {
    "hide_reference": {"create_order"},
    "withhold_codes": {"create_order"},
    "late_commit": {"create_order"},
    "lose_pingback": {PINGBACK},
    "unknown_status": {"create_order", "get_order", "list_orders"},
    "malformed_product": {"list_products", "list_changed_products"},
    "empty_page": _PAGED,
    "repeat_page": _PAGED,
    "withdraw_product": {"list_products"},
}


class FaultRule(Struct, forbid_unknown_fields=True):
    """A fault to inject: its kind, the operation that it hits, and how often."""

    kind: FaultKind
    operation: str = "*"
    times: Annotated[int, Meta(ge=1)] | None = None
    probability: Annotated[float, Meta(ge=0, le=1)] | None = None
    skip: Annotated[int, Meta(ge=0)] = 0
    seed: int = 0
    seconds: Annotated[float, Meta(ge=0, le=3600)] | None = None
    delay: Annotated[float, Meta(ge=0, le=3600)] = 0
    status: Annotated[int, Meta(ge=400, le=599)] | None = None
    word: str = "quarantined"
    fired: int = 0

    def __post_init__(self) -> None:
        if self.times is None and self.probability is None and self.kind != "repeat_page":
            self.times = 1

    def targets(self, operation: str) -> bool:
        if self.operation != "*":
            return self.operation == operation
        defaults = _DEFAULT_TARGETS.get(self.kind)
        return operation in defaults if defaults else operation != PINGBACK

    def duration(self, default: float) -> float:
        return default if self.seconds is None else self.seconds


class FaultRules:
    """One provider's fault rules. A call gets at most one fault: the earliest set that fires."""

    def __init__(self, provider: str) -> None:
        self._provider = provider
        self._rules: list[tuple[FaultRule, Random]] = []

    def add(self, fault: FaultRule) -> None:
        # Rules that share a seed must not pick the same calls, at one provider or across them.
        self._rules.append((fault, Random(f"{self._provider}/{fault.seed}/{len(self._rules)}")))

    def listed(self) -> list[FaultRule]:
        return [fault for fault, _ in self._rules]

    def next_for(self, operation: str) -> FaultRule | None:
        for fault, rng in self._rules:
            if fault.fired == fault.times or not fault.targets(operation):
                continue
            if fault.skip:
                fault.skip -= 1
            elif fault.probability is None or rng.random() < fault.probability:
                fault.fired += 1
                return fault
        return None
