"""Reads what a plan needs from the store and the providers, and changes nothing at either."""

import asyncio
import contextlib
import os
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from gateway.bootstrap import Gateway
from gateway.catalogue import Catalogue, build_catalogue
from gateway.catalogue.refresher import fingerprint
from gateway.catalogue.repository import Incomplete, Shelf
from gateway.config import Config, ConfigError
from gateway.config.changes import changed_keys, needing_restart
from gateway.store import Store, StoreRefused, StoreUnavailable, borrowed_store, open_store
from providers.errors import ProviderError
from providers.port import ConnectionSettings
from providers.registry import new_adapter
from schemas.reading import Fault

# A connection's name, and the fingerprint of its settings.
Source = tuple[str, str]


@dataclass
class Survey:
    # Why a reload would be refused.
    refusals: list[Fault]
    # What could not be read, and so is missing from the plan.
    gaps: list[str] = field(default_factory=list)
    catalogues: dict[Source, Catalogue] = field(default_factory=dict)

    def catalogues_of(self, config: Config) -> dict[str, Catalogue]:
        sources = _sources(config)
        return {
            name: each for (name, mark), each in self.catalogues.items() if (name, mark) in sources
        }


class _LocalGate:
    """Keeps to a connection's limits in this process alone: the shared ones write to the store."""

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


def take_survey(current: Config, new: Config) -> Survey:
    survey = Survey(needing_restart(changed_keys(current, new)))
    wanted = _sources(current) | _sources(new)

    async def read_store() -> None:
        async with open_store(current.store) as store:
            try:
                await Gateway(current, store).validate(new)
            except ConfigError as error:
                survey.refusals += error.faults
            for source in wanted:
                if catalogue := await _published(store, *source):
                    survey.catalogues[source] = catalogue

    async def fetch(source: Source) -> None:
        try:
            survey.catalogues[source] = await _fetched(source[0], wanted[source])
        except ProviderError as error:
            survey.gaps.append(f"providers.{source[0]}: counted as having no products: {error}")

    async def fetch_the_rest() -> None:
        await asyncio.gather(*map(fetch, wanted.keys() - survey.catalogues.keys()))

    # An embedded store that has never run holds nothing, and opening it would create it.
    if not current.store.embedded or os.path.exists(current.store.data_dir):
        try:
            with borrowed_store(current.store):
                asyncio.run(read_store())
        except (StoreRefused, StoreUnavailable) as error:
            survey.gaps.append(f"store: open orders were not checked: {error}")
    asyncio.run(fetch_the_rest())
    return survey


def _sources(config: Config) -> dict[Source, ConnectionSettings]:
    used = {name for programme in config.programmes.values() for name in programme.providers}
    return {(name, fingerprint(config.providers[name])): config.providers[name] for name in used}


async def _published(store: Store, name: str, settings: str) -> Catalogue | None:
    shelf = Shelf(store, name)
    with contextlib.suppress(Incomplete):
        if (await shelf.head()).state.settings == settings:
            return await shelf.load(None)
    return None


async def _fetched(name: str, settings: ConnectionSettings) -> Catalogue:
    adapter = new_adapter(name, settings, _LocalGate(settings))
    async with contextlib.aclosing(adapter.http):
        return await build_catalogue(adapter, now=time.time())
