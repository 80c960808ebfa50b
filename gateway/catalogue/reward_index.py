"""A programme's named rewards as a catalogue of their own, so that they are searched as products.

Each reward is one product, whose id is the reward's. What a reward costs in a country depends on
how it is routed, so those totals are given afterwards, a country at a time.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import NamedTuple, Self

import msgspec
from msgspec.structs import replace
from pyroaring import AbstractBitMap, BitMap

from gateway.catalogue.builder import CatalogueBuilder
from gateway.catalogue.index.costs import CostsBuilder
from gateway.catalogue.index.tables import NOTHING
from gateway.catalogue.pacing import Pacer
from gateway.catalogue.snapshot import Catalogue
from gateway.catalogue.source import Source
from gateway.catalogue.totals import PriceList
from gateway.config import ProgrammeSettings
from providers.listings import ANYWHERE, CatalogueBatch, Listing, Offer, Shipping
from schemas.catalogue import Category, Facet, Product, ValueRange, Variant
from schemas.money import ZERO, Money

# A search is waiting, and this many rewards are indexed in less time than a process takes to start.
_INDEXED_IN_PROCESS = 5000

# A fixed amount, or the bounds of one that depends on the value chosen.
Amount = Money | ValueRange


class RewardEntry(NamedTuple):
    # Without variants.
    product: Product
    # One for each currency. A reward that no route supplies may have none.
    prices: list[Amount]
    providers: set[str]


class RewardIndex(NamedTuple):
    """The rewards' catalogue, and what a catalogue of one provider's products has no place for."""

    catalogue: Catalogue
    by_provider: Mapping[str, AbstractBitMap]
    with_price: AbstractBitMap

    @classmethod
    async def of(
        cls, entries: Sequence[RewardEntry], categories: list[Category], previous: Self | None
    ) -> Self:
        """Keeps the catalogue of `previous` if nothing in it would change."""

        async def batches() -> AsyncIterator[CatalogueBatch]:
            yield CatalogueBatch(categories=categories)
            for entry in entries:
                yield CatalogueBatch(listings=[_listing(entry.product, entry.prices)])

        builder = CatalogueBuilder(may_be_free=lambda _: True)
        await builder.take(batches())
        if previous and previous.catalogue.version == builder.version:
            catalogue = previous.catalogue
        else:
            catalogue, _ = await builder.finish("rewards", now=0, small=_INDEXED_IN_PROCESS)
        by_provider: dict[str, BitMap] = defaultdict(BitMap)
        with_price = BitMap()
        for entry in entries:
            if (position := catalogue.position_of(entry.product.id)) is not None:
                for provider in entry.providers:
                    by_provider[provider].add(position)
                if entry.prices:
                    with_price.add(position)
        return cls(catalogue, dict(by_provider), with_price)

    async def totals(
        self, programme: ProgrammeSettings, total_of: Callable[[str], Amount | None]
    ) -> PriceList:
        """A price list for one country, from each reward's total there."""
        costs, pace = CostsBuilder(), Pacer()
        for position in range(self.catalogue.size):
            await pace()
            product = self.catalogue.listing(position).product
            total = total_of(product.id)
            listing = _listing(product, [total] if total else [])
            costs.add(position, listing, msgspec.json.encode(listing.product))
        return PriceList(self.catalogue, _as_shown(programme), costs.finish())


class RewardSource(Source):
    """The rewards as `search` reads them. Its results are their ids."""

    def __init__(
        self,
        index: RewardIndex,
        programme: ProgrammeSettings,
        *,
        totals: PriceList | None = None,
        needs_price: bool = False,
    ) -> None:
        super().__init__(index.catalogue, _as_shown(programme))
        self._by_provider = index.by_provider
        self.prices = totals or self.prices
        self.allowed = index.with_price if needs_price else self.allowed

    def having(self, name: Facet, value: str) -> AbstractBitMap:
        if name is Facet.PROVIDER:
            return self._by_provider.get(value, NOTHING)
        return super().having(name, value)

    def encoded(self, positions: Sequence[int], country: str | None) -> list[bytes]:
        return [self.catalogue.product_id(position).encode() for position in positions]

    def _candidates(self, name: Facet) -> dict[str, str | None]:
        if name is Facet.PROVIDER:
            return dict.fromkeys(self._by_provider)
        return super()._candidates(name)


def _as_shown(programme: ProgrammeSettings) -> ProgrammeSettings:
    """The programme without the settings that have already shaped its rewards' entries."""
    return replace(programme, markup=ZERO, include=[], exclude=[], categories={}, rewards={})


def _listing(product: Product, amounts: Sequence[Amount]) -> Listing:
    variants, offers = [], []
    # The index needs a variant. One that ships nowhere has no total.
    for amount in amounts or [Money(ZERO, "USD")]:
        price, values = (amount, None) if isinstance(amount, Money) else (None, amount)
        variant = Variant(
            id=f"{product.id} {amount.currency}",
            sku=product.id,
            name=amount.currency if len(amounts) > 1 else "",
            price=price,
            value_range=values,
        )
        shipping = {ANYWHERE: Shipping()} if amounts else {}
        variants.append(variant)
        offers.append(
            Offer(
                currency=amount.currency, price=price.amount if price else None, shipping=shipping
            )
        )
    return Listing(replace(product, variants=variants), offers)
