"""One run of the probes against one connection."""

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from gateway.tools.probe import clocks
from gateway.tools.probe.catalogue import CatalogueProbes, paging
from gateway.tools.probe.failures import code_of, failed
from gateway.tools.probe.lists import ListProbes
from gateway.tools.probe.ordering import CannotOrder, ProbeOrder, open_buyer
from gateway.tools.probe.pacing import PacedGate
from gateway.tools.probe.purchase import PurchaseProbes
from gateway.tools.probe.recording import Recording
from providers._watching import watched_by
from providers.errors import describe
from providers.port import ConnectionSettings
from providers.probing import Evidence, NotTested, ProbeResult, Verdict, confirmed
from providers.registry import new_adapter
from schemas.features import Feature

ORDER_PROBES = ("order", "reference", "lag", "bill", "codes", "update", "refund")
_FEATURES = {"update": Feature.UPDATE_CUSTOMER, "refund": Feature.CANCEL}


@dataclass(repr=False)
class ProbeRun:
    evidence: Evidence
    recording: Recording
    # The results of the adapter's own probes, by id.
    assumptions: dict[str, ProbeResult] = field(default_factory=dict)
    # If False, only the first probe was run.
    is_connected: bool = False
    # An order or a cancel was sent, and may or may not have been carried out.
    outcome_unknown: bool = False

    @property
    def generic(self) -> dict[str, ProbeResult]:
        return self.evidence.generic

    @property
    def results(self) -> list[ProbeResult]:
        return [*self.generic.values(), *self.assumptions.values()]


async def probe(
    name: str, settings: ConnectionSettings, *, days: int = 30, order: ProbeOrder | None = None
) -> ProbeRun:
    """Without `order` it only reads, and needs no store. Raises CannotOrder."""
    adapter = new_adapter(name, settings, PacedGate(settings.rate_limit))
    # Whatever a probe or an adapter tries, no write leaves by this client.
    adapter.http.in_drill = True
    recording = Recording()
    run = ProbeRun(Evidence(adapter=adapter, exchanges=recording.exchanges), recording)
    async with contextlib.aclosing(adapter.http):
        if order and order.cancel and not adapter.supports(Feature.CANCEL):
            raise CannotOrder(f"{adapter.title} cannot cancel an order. Leave out --cancel.")
        if order and order.new_email and not adapter.supports(Feature.UPDATE_CUSTOMER):
            raise CannotOrder(f"{adapter.title} cannot change an order. Leave out --change-email.")
        with watched_by(recording):
            await _run(run, days, order)
    return run


async def _run(run: ProbeRun, days: int, order: ProbeOrder | None) -> None:
    evidence, results = run.evidence, run.generic
    results["connection"] = await _connection(evidence)
    run.is_connected = any(exchange.succeeded for exchange in evidence.exchanges) or (
        results["connection"].verdict is Verdict.CONFIRMED
    )
    if not run.is_connected:
        return
    catalogue, lists = CatalogueProbes(evidence), ListProbes(evidence, days=days)
    results["catalogue"] = await _judged(catalogue.loads)
    results["products"] = await _judged(catalogue.products)
    if order:
        await _order(run, order)
    else:
        results |= dict.fromkeys(ORDER_PROBES, ProbeResult(Verdict.NOT_TESTED, "it needs --order"))
    for id, feature in _FEATURES.items():
        if not evidence.adapter.supports(feature):
            results[id] = ProbeResult(Verdict.NOT_TESTED, f"the adapter has no {feature}")
    # After the order, so that a new account has one to show.
    results["order-list"] = await _judged(lists.order_list)
    results["order-read"] = await _judged(lists.order_read)
    results["date-filter"] = await _judged(lists.date_filter)
    results["search"] = await _judged(lists.search)
    results["statuses"] = await _judged(lists.statuses)
    errors = [error for error in (catalogue.error, lists.error) if error]
    results["paging"] = await _judged(partial(paging, run.recording.page_counts, errors))
    results["clock"] = await _judged(partial(clocks.clock, evidence))
    results["time-zone"] = await _judged(partial(clocks.time_zone, evidence))
    run.recording.end_normal_reading()
    for assumption, test in evidence.adapter.probes().items():
        run.assumptions[assumption] = await _judged(partial(test, evidence))


async def _connection(evidence: Evidence) -> ProbeResult:
    try:
        await evidence.adapter.check()
    except Exception as error:
        fix = "check base_url, the credentials and their permissions"
        return failed("the first read failed", error, evidence.exchanges, fix=fix)
    return confirmed("the address and the credentials work")


async def _order(run: ProbeRun, wanted: ProbeOrder) -> None:
    adapter, results = run.evidence.adapter, run.generic
    async with open_buyer(adapter.name, adapter.settings, wanted) as buyer:
        order, sent_earlier = await buyer.buy(run.evidence.listings)
        probes = PurchaseProbes(run.evidence, buyer, wanted, order, sent_earlier=sent_earlier)
        tests = (probes.follow, probes.reference, probes.lag, probes.bill, probes.codes)
        for id, test in zip(ORDER_PROBES, (*tests, probes.update, probes.refund), strict=True):
            results[id] = await _judged(test)
        run.outcome_unknown = probes.outcome_unknown


async def _judged(test: Callable[[], Awaitable[ProbeResult]]) -> ProbeResult:
    """Runs one probe. If it raises, it has proved nothing, and the other probes still run."""
    try:
        return await test()
    except NotTested as why:
        return ProbeResult(Verdict.NOT_TESTED, str(why), examples=why.examples)
    except Exception as error:
        detail = f"the probe could not finish ({code_of(error)})"
        return ProbeResult(Verdict.NOT_TESTED, detail, examples=[describe(error)])
