"""How a provider's order compares with ours. It may be a stranger's, so no detail is kept."""

from collections import Counter
from datetime import datetime

from providers.matching import same_text
from providers.orders import Placement, ProviderOrder
from schemas.requests import Recipient
from schemas.review import Comparison, Likeness


def compare(seen: ProviderOrder, ours: Placement, sent_at: datetime) -> Comparison:
    return Comparison(
        name=_text(ours.recipient.name, seen.recipient.name),
        email=_text(ours.recipient.email, seen.recipient.email),
        postcode=_text(_postcode(ours.recipient), _postcode(seen.recipient)),
        items=_items(seen, ours),
        seconds_later=round((seen.created_at - sent_at).total_seconds())
        if seen.created_at
        else None,
    )


def _text(ours: str | None, theirs: str | None) -> Likeness:
    if (is_same := same_text(ours, theirs)) is None:
        return "unknown"
    return "same" if is_same else "different"


def _postcode(recipient: Recipient) -> str:
    return (recipient.address.postcode or "").replace(" ", "") if recipient.address else ""


def _items(seen: ProviderOrder, ours: Placement) -> Likeness:
    """By product, and by quantity if every row states one."""
    if not seen.lines:
        return "unknown"
    wanted = {line.sku: line.quantity for line in ours.lines}
    shown = Counter[str]()
    for row in seen.lines:
        shown[row.sku] += row.quantity or 0
    if all(row.quantity for row in seen.lines):
        return "same" if dict(shown) == wanted else "different"
    return "same" if shown.keys() == wanted.keys() else "different"
