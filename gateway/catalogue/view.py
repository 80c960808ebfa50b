"""The catalogues as one programme sees them: merged, under its rules and in its currency."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from decimal import Decimal
from functools import cached_property, lru_cache

import msgspec

from gateway.catalogue.chunks import FORMAT, digest
from gateway.catalogue.facets import chosen_values
from gateway.catalogue.index.model import EDITION, sort_key
from gateway.catalogue.rule_warnings import rule_warnings
from gateway.catalogue.search import search
from gateway.catalogue.snapshot import Catalogue, Choice
from gateway.catalogue.source import Source
from gateway.catalogue.tree import own_categories
from gateway.config import ProgrammeSettings
from gateway.lib.errors import Unavailable
from gateway.store.names import UNCHANGED, Translation
from schemas.catalogue import (
    Category,
    CategoryCount,
    CountryCount,
    CurrencyCount,
    Facet,
    Product,
    ProductQuery,
    ProductVariant,
    ProviderRegion,
)
from schemas.money import Money
from schemas.places import country_name
from schemas.reading import Fault, Invalid, suggestion

# A quote inside a JSON string is escaped, so no product's text can look like this. It finds
# `regular_price` and `sale_price` too.
_PRICE = re.compile(rb'price":\{"amount":"([^"]+)","currency":"([A-Z]{3})"\}')


class View:
    """One programme's merged view of its catalogues, from which pages and look-ups are answered.

    It is valid until `expires`, when an offer starts or ends.
    """

    def __init__(
        self,
        programme: ProgrammeSettings,
        catalogues: Mapping[str, Catalogue],
        *,
        now: float,
        names: Translation = UNCHANGED,
    ) -> None:
        self.programme = programme
        self.names = names
        self.current_names = {name: names.connection(name) for name in programme.providers}
        self._loaded = {n: catalogues[n] for n in programme.providers if n in catalogues}
        self._sources = [Source(each, programme) for each in self._loaded.values()]
        self._allowed = {source.catalogue: source.allowed for source in self._sources}
        self.expires = min((each.advance(now) for each in self._allowed), default=math.inf)
        # Rewards' routes may name more products than a catalogue keeps decoded.
        self._by_sku: dict[tuple[str, str], Choice | None] = {}
        priced_in = {currency for each in self._allowed for currency in each.index.prices}
        foreign = priced_in - {programme.currency} if programme.currency else set()
        self.without_rate = foreign - programme.exchange_rates.keys()
        self._rates = {c.encode(): programme.exchange(c) for c in foreign - self.without_rate}

    @cached_property
    def version_token(self) -> bytes:
        """A token that is equal on any gateways that would give the same answers."""
        versions = [each.version for each in self._allowed]
        described = [
            FORMAT,
            EDITION,
            versions,
            str(self.expires),
            self.programme,
            self.current_names,
        ]
        return digest(msgspec.json.encode(described)).encode()

    @cached_property
    def reward_ids(self) -> list[str]:
        return sorted(self.programme.rewards)

    @property
    def rule_warnings(self) -> list[str]:
        return list(rule_warnings(self.programme, self._loaded, self.names))

    def find_variant(self, variant_id: str) -> Choice | None:
        """Finds a variant by id. Raises Unavailable if it may be in a catalogue not yet loaded."""
        for catalogue, allowed in self._allowed.items():
            if choice := catalogue.by_variant(variant_id, allowed):
                return choice
        self._require(self.programme.providers)
        return None

    def find_sku(self, provider: str, sku: str) -> Choice | None:
        """Raises Unavailable if the provider's catalogue has never loaded."""
        if provider not in self.programme.providers:
            return None
        if (provider, sku) not in self._by_sku:
            self._require([provider])
            catalogue = self._loaded[provider]
            self._by_sku[provider, sku] = catalogue.by_sku(sku, self._allowed[catalogue])
        return self._by_sku[provider, sku]

    def encoded_product(self, product_id: str, country: str | None = None) -> bytes | None:
        for source in self._sources:
            position = source.catalogue.position_of(product_id)
            if position is not None and position in source.allowed:
                [product] = source.encoded([position], country)
                if attributes := source.catalogue.encoded_attributes(position):
                    product = b'%b,"attributes":%b}' % (product[:-1], attributes)
                return self._converted(product)
        self._require(self.programme.providers)
        return None

    def product_variant(self, variant_id: str, country: str | None) -> ProductVariant | None:
        choice = self.find_variant(variant_id)
        if not (encoded := choice and self.encoded_product(choice.product.id, country)):
            return None
        product = msgspec.json.decode(encoded, type=Product)
        variant = next(each for each in product.variants if each.id == variant_id)
        return ProductVariant(**msgspec.structs.asdict(variant), product=product)

    def categories_of(self, product: Product) -> list[Category]:
        """A product's categories as the programme shows them: its own, or the provider's."""
        for source in self._sources:
            if source.tree and (position := source.catalogue.position_of(product.id)) is not None:
                return source.tree.categories_of(position)
        return product.categories

    def encoded_page(self, query: ProductQuery) -> bytes:
        self.check(query)
        products, next_cursor, total, facets = search(self.programme, self._sources, query)
        for count in facets.get(Facet.PROVIDER, ()):
            count.value = self.current_names[count.value]
        # The envelope goes on the first and last product, so that the page is copied only once.
        pieces = products or [b""]
        pieces[0] = b'{"data":[' + pieces[0]
        pieces[-1] += b'],"next_cursor":%b,"total":%d%b}' % (
            msgspec.json.encode(next_cursor),
            total,
            b',"facets":' + msgspec.json.encode(facets) if facets else b"",
        )
        return self._converted(b",".join(pieces))

    def products(self) -> Iterator[Product]:
        """Every product, connection by connection. Not for a request's path."""
        for source in self._sources:
            for position in source.allowed:
                encoded = self._converted(*source.encoded([position], None))
                yield msgspec.json.decode(encoded, type=Product)

    @cached_property
    def categories(self) -> list[CategoryCount]:
        self._require_any()
        if self.programme.categories:
            return sorted(self._own_categories(), key=category_key)
        counted = [
            CategoryCount(each.id, each.name, each.parent_id, source.catalogue.provider, count)
            for source in self._sources
            for each in source.categories
            if (count := len(source.allowed & source.having(Facet.CATEGORY, each.id)))
        ]
        return sorted(counted, key=category_key)

    @cached_property
    def countries(self) -> list[CountryCount]:
        self._require_any()
        named = {
            code
            for catalogue, allowed in self._allowed.items()
            for code in catalogue.index.countries
            if allowed.intersect(catalogue.having("country", code))
        }
        return [
            CountryCount(
                code,
                country_name(code),
                sum(len(allowed & each.reaching(code)) for each, allowed in self._allowed.items()),
            )
            for code in sorted(named)
        ]

    @cached_property
    def regions(self) -> list[ProviderRegion]:
        self._require_any()
        regions = [
            ProviderRegion(region.name, region.countries, catalogue.provider)
            for catalogue, allowed in self._allowed.items()
            for region in catalogue.index.metadata.regions
            if allowed
        ]
        return sorted(regions, key=region_key)

    @cached_property
    def currencies(self) -> list[CurrencyCount]:
        self._require_any()
        counts: Counter[str] = Counter()
        for catalogue, allowed in self._allowed.items():
            if allowed:
                for code in {*catalogue.index.metadata.currencies, *catalogue.index.prices}:
                    counts[code] += len(allowed & catalogue.having("currency", code))
        rates = {**self.programme.exchange_rates, self.programme.currency or "": Decimal(1)}
        return [CurrencyCount(code, rates.get(code), counts[code]) for code in sorted(counts)]

    def _own_categories(self) -> Iterator[CategoryCount]:
        """The programme's own categories that have a product or a named reward."""
        of_rewards = (each.category for each in self.programme.rewards.values() if each.category)
        with_rewards = {id for own in of_rewards for id in self.programme.lineage(own)}
        for id, each in own_categories(self.programme).items():
            count = sum(len(x.allowed & x.having(Facet.CATEGORY, id)) for x in self._sources)
            if count or id in with_rewards:
                yield CategoryCount(id, each.name, each.parent_id, None, count)

    def check(self, query: ProductQuery) -> None:
        """Raises Invalid or Unavailable for a query that this programme cannot answer."""
        providers = self.programme.providers
        chosen = chosen_values(query).get(Facet.PROVIDER, ()) if query.provider else ()
        for provider in chosen:
            if provider not in providers:
                fix = suggestion(provider, self.current_names.values())
                raise Invalid(Fault("provider", f"is not among the programme's providers; {fix}"))
        if self.programme.points is None:
            for name in ("min_points", "max_points"):
                if getattr(query, name) is not None:
                    message = "needs the programme's `points` setting; use a total instead"
                    raise Invalid(Fault(name, message))
        if chosen:
            self._require(list(chosen))
        self._require_any()

    def _converted(self, encoded: bytes) -> bytes:
        if not self._rates:
            return encoded
        rates = self._rates
        return _PRICE.sub(
            lambda price: _price(price[1], *rates[price[2]]) if price[2] in rates else price[0],
            encoded,
        )

    def _require_any(self) -> None:
        """One provider that has never answered does not hide the products of the others."""
        if not self._loaded:
            self._require(self.programme.providers)

    def _require(self, providers: list[str]) -> None:
        if missing := [self.current_names[n] for n in providers if n not in self._loaded]:
            detail = f"The catalogue of {', '.join(missing)} has not loaded yet. Try again shortly."
            raise Unavailable("catalogue_not_loaded", detail, retry_after=5)


def category_key(category: CategoryCount) -> bytes:
    return sort_key(category.name, category.id)


def region_key(region: ProviderRegion) -> bytes:
    return sort_key(region.name, f"{region.provider} {digest(region.name.encode())}")


@lru_cache(maxsize=2**15)
def _price(amount: bytes, currency: str, rate: Decimal) -> bytes:
    converted = Money.rounded(Decimal(amount.decode()) * rate, currency)
    return b'price":' + msgspec.json.encode(converted)
