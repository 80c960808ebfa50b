"""Which of an item's codes still stand. Plain functions of a record: no I/O."""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from gateway.orders.model.records import ItemRecord
from providers.orders import ProviderLine
from schemas.codes import Asset, IssuedStatus


def mark_codes(item: ItemRecord, rows: Sequence[ProviderLine]) -> None:
    """Brings the status, dates and terms of an item's codes up to the provider's newest rows."""
    live, void = list[Asset](), list[Asset]()
    for row in rows:
        is_void = row.codes_void or (row.status and row.status.costs_nothing)
        (void if is_void else live).extend(row.assets)
        if row.assets:
            item.instructions = row.instructions or item.instructions
            item.terms = row.terms or item.terms
    # A reply that merely leaves a code out must not withdraw it: every unit needs a successor.
    shown, needed = Counter(asset.type for asset in live), max(item.quantity - item.void_units, 1)
    for at, asset in enumerate(item.assets):
        if current := _take(asset, live):
            item.withdrawn_assets.pop(at, None)
            item.assets[at] = replace(
                asset,
                valid_from=current.valid_from or asset.valid_from,
                expires_at=current.expires_at or asset.expires_at,
                grace_expires_at=current.grace_expires_at or asset.grace_expires_at,
            )
        elif _take(asset, void):
            item.withdrawn_assets[at] = IssuedStatus.VOID
        elif shown[asset.type] >= needed:
            item.withdrawn_assets.setdefault(at, IssuedStatus.REPLACED)


def status_of(item: ItemRecord, at: int) -> IssuedStatus:
    """Whether the item's asset at index `at` is valid, void or replaced."""
    otherwise = IssuedStatus.VOID if item.status.costs_nothing else IssuedStatus.VALID
    return item.withdrawn_assets.get(at, otherwise)


def _take(asset: Asset, shown: list[Asset]) -> Asset | None:
    """Removes and returns an asset's match in `shown`. Two cards may have the same PIN."""
    for at, other in enumerate(shown):
        if (other.type, other.value) == (asset.type, asset.value):
            return shown.pop(at)
    return None
