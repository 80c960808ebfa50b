"""How an adapter tests its own assumptions, for `rewards-gateway probe`."""

from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import httpx

from providers._verdicts import ProbeResult as ProbeResult
from providers._verdicts import Verdict as Verdict
from providers.calls import json_or_none
from providers.errors import NotSent, ProviderError, Refused
from providers.http import Reply
from providers.listings import Listing, Offer
from providers.orders import Placement, ProviderOrder
from providers.port import Adapter
from schemas.money import Money

NO_SETTING = "no setting changes this; send the report to the adapter's authors"


def confirmed(evidence: str) -> ProbeResult:
    return ProbeResult(Verdict.CONFIRMED, evidence)


def contradicted(evidence: str, *, fix: str, examples: Iterable[str] = ()) -> ProbeResult:
    """`fix` names the setting, or says what to do if there is none."""
    return ProbeResult(Verdict.CONTRADICTED, evidence, fix, list(examples))


class NotTested(Exception):
    """Raised by a probe that has no evidence either way. Its text says why."""

    examples: Sequence[str] = ()

    @classmethod
    def until_ordered(cls, products: str, skus: Collection[str]) -> "NotTested":
        """For what only an order of one of these products can show."""
        why = cls(f"{products}: {len(skus)}{'; order one' if skus else ''}")
        why.examples = [f"such as SKU {sku}" for sku in sorted(skus)[:3]]
        return why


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

    adapter: Adapter[Any]
    exchanges: list[Exchange] = field(default_factory=list)
    listings: list[Listing] = field(default_factory=list)
    # The account's recent orders, whoever placed them.
    orders: list[ProviderOrder] = field(default_factory=list)
    purchase: Purchase | None = None
    # The generic probes' results, by id.
    generic: dict[str, ProbeResult] = field(default_factory=dict)

    @property
    def bought_sku(self) -> str | None:
        """The SKU that the probe bought. None if it bought none, or the order failed."""
        order = self.generic.get("order")
        if self.purchase is None or (order and order.verdict is not Verdict.CONFIRMED):
            return None
        return self.purchase.placement.lines[0].sku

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
        headers: Mapping[str, str] | None = None,
    ) -> Exchange:
        """A GET that the adapter does not make. A 429 or a 5xx raises ProviderError.

        Without `headers`, it has those of the last GET that succeeded, credentials included.
        """
        if headers is None:
            gets = [x for x in self.exchanges if x.request.method == "GET" and x.succeeded]
            if not gets:
                raise NotTested("no read has succeeded")
            headers = gets[-1].request.headers
        http = self.adapter.http
        request = http.request("GET", path, params=params)
        request.headers.update(headers)
        reply = await http.read(operation, request, lambda reply: reply)
        return Exchange(operation, request, reply, datetime.now(UTC))


Probe = Callable[[Evidence], Awaitable[ProbeResult]]


def same_as(*ids: str, note: str = "") -> Probe:
    """For an assumption that generic probes test. `note` says what they leave untried."""

    async def probe(evidence: Evidence) -> ProbeResult:
        results = [evidence.generic[id] for id in ids]
        for verdict in (Verdict.CONTRADICTED, Verdict.NOT_TESTED):
            if found := next((each for each in results if each.verdict is verdict), None):
                return ProbeResult(verdict, found.detail, found.fix)
        return confirmed(f"see {', '.join(ids)} above{'; ' if note else ''}{note}")

    return probe


def refusal_probe(operation: str, interpret: Callable[[Reply], object]) -> Probe:
    """Judges any 4xx that the probe's order got. `interpret` raises what a reply proves."""

    async def probe(evidence: Evidence) -> ProbeResult:
        sent = [each for each in evidence.exchanges if each.operation == operation]
        if not sent or not 400 <= (status := sent[-1].reply.status) < 500 or status in (401, 429):
            raise NotTested("no order was refused")
        try:
            interpret(sent[-1].reply)
        except ProviderError as error:
            added = any(x.matches(status, error) for x in evidence.adapter.settings.refusals)
            if not (added or isinstance(error, Refused | NotSent)):
                return contradicted(
                    f"the order got an HTTP {status} that is not a known refusal",
                    fix="once the vendor confirms that nothing was done, add it to refusals",
                    examples=(f"reason: {x}" for x in (error.vendor_code, error.said) if x),
                )
        body = sent[-1].request.content
        if any(order.reference and order.reference.encode() in body for order in evidence.orders):
            return contradicted("the order was refused, and made all the same", fix=NO_SETTING)
        if evidence.generic["order-list"].verdict is not Verdict.CONFIRMED:
            raise NotTested("the refusal is a known one, but no list shows that nothing was done")
        if not any(order.reference for order in evidence.orders):
            raise NotTested("the refusal is a known one, but no listed order shows a reference")
        return confirmed(f"the order got a known refusal under HTTP {status}, and is not listed")

    return probe


def untestable(why: str) -> Probe:
    """For an assumption that a probe cannot test. `why` says what would."""

    async def probe(evidence: Evidence) -> ProbeResult:
        raise NotTested(why)

    return probe
