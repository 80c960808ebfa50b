"""Tells which of a provider's orders are, or might be, the ones being looked for."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import timedelta

from providers.errors import ProviderError
from providers.orders import Finding, ProviderOrder, Search
from schemas.places import fold

# A provider's clock may be in any time zone.
CLOCK_SLACK = timedelta(days=1)


def findings(
    searches: Sequence[Search],
    orders: Iterable[ProviderOrder],
    *,
    slack: timedelta,
    failure: ProviderError | None = None,
) -> dict[str, Finding]:
    """`slack` is how far behind ours the provider's clock may be.

    A `failure` that cut the search short is raised only if it found nothing: what was found stays
    true, and "not found" never proves anything.
    """
    by_reference: dict[str | None, dict[str, ProviderOrder]] = defaultdict(dict)
    for order in orders:
        by_reference[order.reference][order.id] = order
    found = {
        search.placement.reference: Finding(
            list(by_reference[search.placement.reference].values()),
            [order for order in by_reference[None].values() if resembles(order, search, slack)],
        )
        for search in searches
    }
    if failure and not any(each.matches or each.candidates for each in found.values()):
        raise failure
    return found


def resembles(order: ProviderOrder, search: Search, slack: timedelta) -> bool:
    """The same person and products, and not too early, as far as the order shows."""
    ours, theirs = search.placement.recipient, order.recipient
    if order.created_at and order.created_at < search.sent_at - slack:
        return False
    skus = {line.sku for line in order.lines}
    if skus and skus != {line.sku for line in search.placement.lines}:
        return False
    if ours.email and theirs.email:
        return fold(ours.email) == fold(theirs.email)
    return bool(ours.name and theirs.name and fold(ours.name) == fold(theirs.name))
