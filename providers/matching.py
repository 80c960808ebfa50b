"""Tells which of a provider's orders are, or might be, the ones being looked for."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import timedelta

from providers.errors import ProviderError
from providers.orders import Finding, ProviderOrder, Search
from schemas.places import fold
from schemas.requests import Recipient

# A provider's clock may be in any time zone.
CLOCK_SLACK = timedelta(days=1)


def findings(
    searches: Sequence[Search],
    orders: Iterable[ProviderOrder],
    *,
    slack: timedelta,
    failure: ProviderError | None = None,
    complete: bool = False,
) -> dict[str, Finding]:
    """`slack` is how far behind ours the provider's clock may be.

    A `failure` that cut the search short is raised only if it found nothing: what was found stays
    true. `complete` says that `orders` is the provider's whole list, with no entry left unread.
    """
    by_reference: dict[str | None, dict[str, ProviderOrder]] = defaultdict(dict)
    for order in orders:
        by_reference[order.reference or None][order.id] = order
    unmarked = by_reference[None].values()

    def finding(search: Search) -> Finding:
        could_hide = (_could_be_anyones(order, search, slack) for order in unmarked)
        return Finding(
            list(by_reference[search.placement.reference].values()),
            [order for order in unmarked if resembles(order, search, slack)],
            complete=complete and not failure and not any(could_hide),
            failed=failure is not None,
        )

    found = {search.placement.reference: finding(search) for search in searches}
    if failure and not any(each.matches or each.candidates for each in found.values()):
        raise failure
    return found


def resembles(order: ProviderOrder, search: Search, slack: timedelta) -> bool:
    """The same person and products, and not too early, as far as the order shows."""
    skus = {line.sku for line in order.lines}
    if skus and skus != {line.sku for line in search.placement.lines}:
        return False
    is_same = same_recipient(search.placement.recipient, order.recipient)
    return bool(is_same) and not _is_too_early(order, search, slack)


def same_recipient(ours: Recipient, theirs: Recipient) -> bool | None:
    """By email, or else by name. None if they have neither in common to compare."""
    by_email = same_text(ours.email, theirs.email)
    return same_text(ours.name, theirs.name) if by_email is None else by_email


def same_text(ours: str | None, theirs: str | None) -> bool | None:
    """None if either is missing."""
    return fold(ours) == fold(theirs) if ours and theirs else None


def _could_be_anyones(order: ProviderOrder, search: Search, slack: timedelta) -> bool:
    is_same = same_recipient(search.placement.recipient, order.recipient)
    return is_same is None and not _is_too_early(order, search, slack)


def _is_too_early(order: ProviderOrder, search: Search, slack: timedelta) -> bool:
    return order.created_at is not None and order.created_at < search.sent_at - slack
