"""What a new version changes for each programme."""

from collections.abc import Mapping

import msgspec
from pyroaring import BitMap

from gateway.catalogue.pacing import Pacer
from gateway.catalogue.snapshot import Catalogue
from gateway.config import ProgrammeSettings
from schemas.events import CatalogueEvent, ChangedProducts

MAX_IDS = 100


async def events_for(
    programmes: Mapping[str, ProgrammeSettings], old: Catalogue | None, new: Catalogue
) -> list[CatalogueEvent]:
    """One event for each programme that can see a difference between the versions."""
    events = []
    by_rules: dict[bytes, CatalogueEvent | None] = {}
    for name, programme in programmes.items():
        if new.provider in programme.providers:
            rules = msgspec.json.encode([programme.include, programme.exclude])
            if rules not in by_rules:
                by_rules[rules] = await _compare(programme, old, new)
            if event := by_rules[rules]:
                events.append(msgspec.structs.replace(event, programme=name))
    return events


async def _compare(
    programme: ProgrammeSettings, old: Catalogue | None, new: Catalogue
) -> CatalogueEvent | None:
    visible = new.allowed(programme)
    added, removed, repriced = BitMap(visible), BitMap(), BitMap()
    edited = False
    if old:
        pace = Pacer()
        checksums, old_checksums = (each.index.checksums.cast("I") for each in (new, old))
        prices, old_prices = (each.index.price_checksums.cast("I") for each in (new, old))
        for before in old.allowed(programme):
            await pace()
            position = new.position_of(old.product_id(before))
            if position is None or position not in visible:
                removed.add(before)
                continue
            added.discard(position)
            edited = edited or checksums[position] != old_checksums[before]
            if prices[position] != old_prices[before]:
                repriced.add(position)
    if not (added or removed or edited):
        return None
    return CatalogueEvent(
        programme="",
        provider=new.provider,
        products=len(visible),
        added=_listed(new, added),
        removed=_listed(old or new, removed),
        repriced=_listed(new, repriced),
    )


def _listed(catalogue: Catalogue, positions: BitMap) -> ChangedProducts:
    first = range(min(len(positions), MAX_IDS))
    return ChangedProducts(len(positions), [catalogue.product_id(positions[at]) for at in first])
