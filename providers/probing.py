"""How an adapter tests its own assumptions, for `rewards-gateway probe`."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import httpx

from providers.calls import json_or_none
from providers.http import Reply
from providers.listings import Listing, Offer
from providers.orders import Placement, ProviderOrder
from schemas.money import Money

if TYPE_CHECKING:
    from providers.port import Adapter


class Verdict(StrEnum):
    CONFIRMED = "confirmed"
    CONTRADICTED = "contradicted"
    NOT_TESTED = "not_tested"


@dataclass(frozen=True, slots=True)
class ProbeResult:
    """`detail` and `fix` go into the report, so they hold our own words, counts and amounts.

    What the provider wrote belongs in `examples`, which only the terminal shows.
    """

    verdict: Verdict
    detail: str
    fix: str | None = None
    examples: Sequence[str] = ()


def confirmed(evidence: str) -> ProbeResult:
    return ProbeResult(Verdict.CONFIRMED, evidence)


def contradicted(evidence: str, *, fix: str, examples: Iterable[str] = ()) -> ProbeResult:
    """`fix` names the setting, or says what to do if there is none."""
    return ProbeResult(Verdict.CONTRADICTED, evidence, fix, list(examples))


class NotTested(Exception):
    """Raised by a probe that has no evidence either way. Its text says why."""


@dataclass(frozen=True, slots=True, repr=False)
class Exchange:
    """A call and its reply. `at` is when the reply came, by our clock."""

    operation: str
    request: httpx.Request
    reply: Reply
    at: datetime

    @property
    def succeeded(self) -> bool:
        return 200 <= self.reply.status < 300

    @property
    def json(self) -> Any:
        return json_or_none(self.reply)


@dataclass(kw_only=True, slots=True, repr=False)
class Purchase:
    """The order that `--order` placed, as far as it was followed."""

    placement: Placement
    # None if the SKU has left the catalogue since an earlier run bought it.
    offer: Offer | None
    quote: Money
    sent_at: datetime
    # As last read, before any cancel.
    order: ProviderOrder
    # Seconds from sending until a search by our reference found it. None: none did.
    found_after: float | None = None
    # As last read after a cancel that the provider took.
    after_cancel: ProviderOrder | None = None


@dataclass(kw_only=True, slots=True, repr=False)
class Evidence:
    """What the generic probes have seen. `adapter` can read, but sends no write."""

    adapter: "Adapter[Any]"
    exchanges: list[Exchange] = field(default_factory=list)
    listings: list[Listing] = field(default_factory=list)
    # The account's recent orders, whoever placed them.
    orders: list[ProviderOrder] = field(default_factory=list)
    purchase: Purchase | None = None

    def bought(self) -> Purchase:
        if self.purchase is None:
            raise NotTested("it needs an order, from --order")
        return self.purchase

    def successes(self, *operations: str) -> list[Exchange]:
        """Oldest first."""
        return [x for x in self.exchanges if x.operation in operations and x.succeeded]

    async def get(
        self,
        operation: str,
        path: str,
        params: Mapping[str, str | int] | None = None,
        *,
        with_credentials: bool = True,
    ) -> Reply:
        """A GET that the adapter does not make, with the headers of its last one that succeeded."""
        http = self.adapter.http
        earlier = (x for x in reversed(self.exchanges) if x.request.method == "GET" and x.succeeded)
        if (model := next(earlier, None)) is None:
            raise NotTested("no read has succeeded")
        request = http.request("GET", path, params=params)
        if with_credentials:
            request.headers.update(model.request.headers)
        return await http.read(operation, request, lambda reply: reply)


Probe = Callable[[Evidence], Awaitable[ProbeResult]]
