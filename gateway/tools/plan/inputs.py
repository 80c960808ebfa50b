"""Reads what a plan needs from the store and the providers, and changes nothing at either."""

import asyncio
import contextlib
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from gateway.bootstrap import Gateway
from gateway.catalogue import Catalogue, build_catalogue
from gateway.catalogue.builder import CatalogueBuilder
from gateway.catalogue.refresher import fingerprint
from gateway.catalogue.repository import CatalogueRepository, IncompleteVersion
from gateway.config import Config
from gateway.config.changes import changed_keys, needing_restart
from gateway.config.renaming import renamed, renames_between
from gateway.ledger.registry import StoredNames
from gateway.orders.repository import with_status
from gateway.store import Store, StoreRefused, StoreUnavailable, borrowed_store, open_store
from gateway.store.names import UNCHANGED, ConfigTable, Translation
from providers.errors import ProviderError
from providers.port import ConnectionSettings
from providers.registry import new_adapter
from schemas.catalogue import SkippedProduct
from schemas.features import Feature
from schemas.lifecycle import Status
from schemas.reading import Fault

T = TypeVar("T")

# A connection's name, and the fingerprint of its settings.
Source = tuple[str, str]


class Fetched(NamedTuple):
    catalogue: Catalogue
    skipped: int
    skipped_products: list[SkippedProduct]


@dataclass
class PlanInputs:
    """The two configurations that a plan compares, and what was read to compare them."""

    # Both in stored names, so that a renamed table is compared with itself.
    current: Config
    new: Config
    # From stored names to those that the new file gives.
    names: Translation
    # Why a reload would be refused.
    refusals: list[Fault]
    # What could not be read, and so is missing from the plan.
    gaps: list[str] = field(default_factory=list)
    catalogues: dict[Source, Fetched] = field(default_factory=dict)
    has_held_orders: bool = False

    @property
    def wanted(self) -> dict[Source, ConnectionSettings]:
        return _sources(self.current) | _sources(self.new)

    def catalogues_of(self, config: Config) -> dict[str, Catalogue]:
        sources = _sources(config)
        return {
            name: each.catalogue
            for (name, settings), each in self.catalogues.items()
            if (name, settings) in sources
        }


class _LocalLimiter:
    """A limiter for this process alone, since the shared limiters would write to the store."""

    def __init__(self, settings: ConnectionSettings) -> None:
        self._spacing = 1 / settings.rate_limit if settings.rate_limit else 0
        self._turn = asyncio.Lock()

    @contextlib.asynccontextmanager
    async def slot(self) -> AsyncIterator[None]:
        async with self._turn:
            await asyncio.sleep(self._spacing)
        yield

    def report(self, *_: object, **__: object) -> None:
        pass


def read_inputs(current: Config, new: Config, *, with_catalogues: bool = True) -> PlanInputs:
    inputs = PlanInputs(current, new, UNCHANGED, needing_restart(changed_keys(current, new)))

    def use_names(before: StoredNames, after: StoredNames) -> None:
        inputs.current = renamed(current, Translation(before))
        inputs.new = renamed(new, Translation(after))
        inputs.names = Translation(
            {
                table: {
                    stored: name
                    for each in (before, after)
                    for name, stored in each.get(table, {}).items()
                }
                for table in ConfigTable
            }
        )

    # Start with the renames that the two files show. The store may know more, if it can be read.
    use_names({}, renames_between(current, new))

    async def read_names_and_catalogues(store: Store) -> None:
        gateway = Gateway(current, store)
        await gateway.maintenance.apply_restore_marker()
        before = await gateway.renames.match(current, checked=True)
        after = await gateway.renames.match(new, replacing=current)
        inputs.refusals += after.faults
        if before.stored_names and after.stored_names:
            use_names(before.stored_names, after.stored_names)
            inputs.refusals += await gateway.finance.budgets.currency_faults(
                inputs.new, replacing=inputs.current
            )
        for name in inputs.current.programmes:
            if await gateway.orders.repository.index.count(name, with_status(Status.HELD)):
                inputs.has_held_orders = True
        for source in inputs.wanted if with_catalogues else ():
            if published := await _published(store, *source):
                inputs.catalogues[source] = published

    async def fetch(source: Source) -> None:
        try:
            inputs.catalogues[source] = await fetch_catalogue(source[0], inputs.wanted[source])
        except ProviderError as error:
            name = inputs.names.connection(source[0])
            inputs.gaps.append(f"providers.{name}: counted as having no products: {error}")

    async def fetch_the_rest() -> None:
        await asyncio.gather(*map(fetch, inputs.wanted.keys() - inputs.catalogues.keys()))

    read_store(inputs, read_names_and_catalogues, otherwise="open orders were not checked")
    if with_catalogues:
        asyncio.run(fetch_the_rest())
    return inputs


def read_store(
    inputs: PlanInputs, read: Callable[[Store], Awaitable[T]], *, otherwise: str
) -> T | None:
    """Runs `read` on the store. None if there is no store yet, or if it cannot be read.

    If it cannot be read, `otherwise` is reported as a gap in the plan.
    """
    settings = inputs.current.store

    async def opened() -> T:
        async with open_store(settings) as store:
            return await read(store)

    # An embedded store that has never run holds nothing, and opening it would create it.
    if settings.embedded and not os.path.exists(settings.data_dir):
        return None
    try:
        with borrowed_store(settings):
            return asyncio.run(opened())
    except (StoreRefused, StoreUnavailable) as error:
        inputs.gaps.append(f"store: {otherwise}: {error}")
        return None


def features_of(config: Config) -> dict[str, frozenset[Feature]]:
    """What each connection supports. No provider is called."""

    async def supported(name: str, settings: ConnectionSettings) -> frozenset[Feature]:
        adapter = new_adapter(name, settings, _LocalLimiter(settings))
        async with contextlib.aclosing(adapter.http):
            return frozenset(filter(adapter.supports, Feature))

    return {name: asyncio.run(supported(name, each)) for name, each in config.providers.items()}


def _sources(config: Config) -> dict[Source, ConnectionSettings]:
    used = {name for programme in config.programmes.values() for name in programme.providers}
    return {(name, fingerprint(config.providers[name])): config.providers[name] for name in used}


async def _published(store: Store, name: str, settings: str) -> Fetched | None:
    repository = CatalogueRepository(store, name)
    with contextlib.suppress(IncompleteVersion):
        if (state := (await repository.head()).state).settings == settings:
            return Fetched(await repository.load(None), state.skipped, state.skipped_products)
    return None


async def fetch_catalogue(name: str, settings: ConnectionSettings) -> Fetched:
    """Fetches a catalogue from its provider. Raises ProviderError."""
    adapter = new_adapter(name, settings, _LocalLimiter(settings))
    builder = CatalogueBuilder(may_be_free=adapter.may_be_free)
    async with contextlib.aclosing(adapter.http):
        catalogue = await build_catalogue(adapter, now=time.time(), builder=builder)
    return Fetched(catalogue, builder.skipped, builder.skipped_products)
