"""Lists of a programme's named rewards, plain or searched."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

from msgspec import UNSET

from gateway.catalogue import CatalogueService, View
from gateway.catalogue.index.tables import remember
from gateway.catalogue.pacing import Pacer
from gateway.catalogue.reward_index import Amount, RewardEntry, RewardIndex, RewardSource
from gateway.catalogue.search import search
from gateway.catalogue.totals import PriceList
from gateway.config import ProgrammeSettings
from gateway.connections import Connections, Readiness
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.orders.quoting.basket import Basket
from gateway.orders.quoting.rewards import Supply, supply_of
from schemas.catalogue import Category, Delivery, Facet, Kind, Product, Sort, ValueRange
from schemas.cursors import page_of
from schemas.money import Money
from schemas.orders import Quote
from schemas.programmes import Reward, RewardPage, RewardQuery
from schemas.reading import Invalid
from schemas.requests import ItemRequest, OrderRequest, Recipient

# For each programme: one for each country, and more while providers fail and recover.
REMEMBERED_PRICE_LISTS = 256


@dataclass(slots=True)
class _Indexed:
    """One programme's rewards, as of one version of its settings and catalogues."""

    version: bytes
    index: RewardIndex
    supplies: dict[str, Supply]
    # By country, and by how ready each provider is, since that decides a reward's route.
    totals: dict[tuple[str, tuple[Readiness, ...]], PriceList] = field(default_factory=dict)


class RewardLists:
    """Answers requests for named rewards. A programme's are indexed when they are first searched.

    The first search after a reload or a new catalogue brings the index up to date.
    """

    def __init__(self, catalogues: CatalogueService, connections: Connections) -> None:
        self._catalogues = catalogues
        self._connections = connections
        self._indexed: dict[str, _Indexed] = {}
        self._building: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def page(self, name: str, programme: ProgrammeSettings, query: RewardQuery) -> RewardPage:
        view, country = self._catalogues.view(programme), query.country
        if not query.is_search:
            page = page_of("rewards", view.reward_ids, str.encode, query)
            supplies = [supply_of(each, view) for each in page.data]
            return RewardPage([self._shown(s, view, country) for s in supplies], page.next_cursor)

        view.check(query)
        indexed = await self._index(name, view)
        source = RewardSource(
            indexed.index,
            programme,
            totals=await self._totals(name, indexed, view, query),
            needs_price=query.needs_totals
            or query.bounds_price
            or query.sort in (Sort.PRICE, Sort.PRICE_DESCENDING),
        )
        ids, next_cursor, total, facets = search(programme, [source], query)
        for count in facets.get(Facet.PROVIDER, ()):
            count.value = view.current_names[count.value]
        return RewardPage(
            [self._shown(indexed.supplies[id.decode()], view, country) for id in ids],
            next_cursor,
            total,
            {facet.value: counts for facet, counts in facets.items()} or UNSET,
        )

    async def _index(self, name: str, view: View) -> _Indexed:
        if (known := self._indexed.get(name)) and known.version == view.version_token:
            return known
        async with self._building[name]:
            if (known := self._indexed.get(name)) and known.version == view.version_token:
                return known
            supplies, entries, pace = {}, [], Pacer()
            for reward in view.programme.rewards:
                await pace()
                try:
                    supplies[reward] = supply_of(reward, view)
                except Unavailable:  # left out, as the products of that catalogue are
                    continue
                entries.append(_entry(supplies[reward], view.programme))
            categories = [Category(c.id, c.name, c.parent_id) for c in view.categories]
            index = await RewardIndex.of(entries, categories, known.index if known else None)
            self._indexed[name] = _Indexed(view.version_token, index, supplies)
            return self._indexed[name]

    async def _totals(
        self, name: str, indexed: _Indexed, view: View, query: RewardQuery
    ) -> PriceList | None:
        if not (query.needs_totals and query.country):
            return None
        country, providers = query.country, view.programme.providers

        def state() -> tuple[str, tuple[Readiness, ...]]:
            return country, tuple(map(self._connections.readiness, providers))

        if known := indexed.totals.get(state()):
            return known
        async with self._building[name]:
            if known := indexed.totals.get(before := state()):
                return known
            total_of = partial(self._total, indexed, view, country)
            totals = await indexed.index.totals(view.programme, total_of)
            if state() == before:  # or else some were quoted on other routes than the rest
                remember(indexed.totals, before, totals, REMEMBERED_PRICE_LISTS)
            return totals

    def _total(self, indexed: _Indexed, view: View, country: str, reward: str) -> Amount | None:
        supply = indexed.supplies[reward]
        least, most = supply.values_in(country)
        if (low := self._quote(reward, least, view, country)) is None or least == most:
            return low.total if low else None
        high = self._quote(reward, most, view, country)
        return ValueRange(low.total.currency, low.total, high.total if high else None)

    def _shown(self, supply: Supply, view: View, country: str | None) -> Reward:
        """With a country, adds the figures of a real quote, since they depend on the route."""
        if country is None:
            return supply.reward
        least, _ = supply.values_in(country)
        return supply.quoted(self._quote(supply.reward.id, least, view, country))

    def _quote(self, reward: str, value: Money | None, view: View, country: str) -> Quote | None:
        # A reload may have removed a connection while a search waited for the index.
        if not all(provider in self._connections for provider in view.programme.providers):
            raise Unavailable("catalogue_not_loaded", "A reload is under way.", retry_after=1)
        item = ItemRequest(reward=reward, value=value)
        request = OrderRequest(recipient=Recipient(country=country), items=[item])
        try:
            return Basket(request, view, self._connections, ordering=False).quote()
        except (Invalid, Unavailable, Unprocessable):
            return None


def _entry(supply: Supply, programme: ProgrammeSettings) -> RewardEntry:
    """A reward has the brand, kind and delivery of its first route that gives one."""
    reward, products = supply.reward, [route.choice.product for route in supply.routes]
    product = Product(
        id=reward.id,
        provider="",
        name=reward.name,
        description=reward.description or "",
        kind=products[0].kind if products else Kind.OTHER,
        delivery=products[0].delivery if products else Delivery.OTHER,
        brand=next((each.brand for each in products if each.brand), None),
        categories=[reward.category] if reward.category else [],
        countries=reward.countries,
        minimum_age=reward.minimum_age,
        available=reward.available,
        variants=[],
    )
    return RewardEntry(
        product, _prices(supply, programme), {route.settings.provider for route in supply.routes}
    )


def _prices(supply: Supply, programme: ProgrammeSettings) -> list[Amount]:
    """The reward's own price, or else that of its first route in each currency that is shown."""
    if supply.reward.price:
        return [supply.reward.price]

    def shown(money: Money) -> Money:
        currency, rate = programme.exchange(money.currency)
        return Money.rounded(money.amount * rate, currency)

    prices: dict[str, Amount] = {}
    try:
        least, most = supply.values_in(None)
        if least and most:
            return [ValueRange(shown(least).currency, shown(least), shown(most))]
    except Unprocessable:
        return []
    for route in supply.routes:
        price = route.choice.variant.price or route.settings.value
        if price and (
            programme.currency in (None, price.currency)
            or price.currency in programme.exchange_rates
        ):
            prices.setdefault(shown(price).currency, shown(price))
    return list(prices.values())
