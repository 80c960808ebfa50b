"""The generic probes of a provider's clock and time zone."""

from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from statistics import median

from providers.probing import Evidence, NotTested, ProbeResult, confirmed, contradicted

# Time zones differ by multiples of this, in seconds.
_ZONE_STEP = 900


async def clock(evidence: Evidence) -> ProbeResult:
    if (ahead := _seconds_ahead(evidence)) is None:
        raise NotTested("no reply has a Date header")
    way = "ahead of" if ahead > 0 else "behind"
    found = f"the provider's clock is {abs(ahead):.0f} s {way} ours"
    if abs(ahead) <= 2:  # the header has no fractions, and takes time to arrive
        return confirmed("the provider's clock agrees with ours")
    if abs(ahead) < evidence.adapter.settings.poll_overlap:
        return confirmed(f"{found}, which poll_overlap covers")
    return contradicted(found, fix=f"correct our clock, or set poll_overlap above {abs(ahead):.0f}")


async def time_zone(evidence: Evidence) -> ProbeResult:
    """Checks the time zone in which the adapter reads the provider's times.

    Only our own order has a known time, but any order dated in the future shows a wrong zone.
    """
    skew = _seconds_ahead(evidence) or 0
    purchase = evidence.purchase
    if purchase and (made_at := purchase.order.created_at):
        error = (made_at - purchase.sent_at).total_seconds() - skew
        if not (steps := round(error / _ZONE_STEP)):
            return confirmed("the order's time, as the adapter reads it, is when it was sent")
        hours, way = abs(steps) * _ZONE_STEP / 3600, "late" if steps > 0 else "early"
        found = f"the order's time is read as {hours:g} h too {way}"
        return contradicted(found, fix=_fix(evidence))
    now = datetime.now(UTC)
    times = [order.created_at for order in evidence.orders if order.created_at]
    if times and (max(times) - now).total_seconds() - skew > _ZONE_STEP / 2:
        return contradicted("an order's time is read as in the future", fix=_fix(evidence))
    evidence.bought()
    raise NotTested("the order does not say when it was made")


def _fix(evidence: Evidence) -> str:
    if hasattr(evidence.adapter.settings, "time_zone"):
        return "set time_zone"
    return "set poll_overlap above that difference, and send the report to the adapter's authors"


def _seconds_ahead(evidence: Evidence) -> float | None:
    gaps = []
    for exchange in evidence.exchanges:
        with suppress(ValueError, TypeError):
            stated = parsedate_to_datetime(exchange.reply.headers.get("date", ""))
            gaps.append((stated - exchange.at).total_seconds())
    return median(gaps) if gaps else None
