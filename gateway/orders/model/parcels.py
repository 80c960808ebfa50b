"""From the tracking details on a provider's rows to the parcels that they stand for."""

from collections.abc import Iterable

from schemas.orders import Tracking


def distinct(shown: Iterable[Tracking]) -> list[Tracking]:
    """Each parcel once. A row that names only a carrier counts until any parcel can be tracked."""
    parcels: dict[str | None, Tracking] = {}
    for tracking in shown:
        parcels.setdefault(tracking.number or tracking.url, tracking)
    return [tracking for key, tracking in parcels.items() if key] or list(parcels.values())
