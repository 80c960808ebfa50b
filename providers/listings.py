"""What an adapter makes of a provider's catalogue."""

import hashlib
from base64 import b32encode
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import TypeVar

import msgspec

from providers.decoding import UNREADABLE, member, optional_text, parse
from providers.errors import describe
from schemas.catalogue import Category, Product, Region, Requirement
from schemas.lifecycle import CodesState
from schemas.money import ZERO

T = TypeVar("T")

ANYWHERE = "*"
# Converting this many products takes about a millisecond, for which no request is answered.
BATCH_SIZE = 5


class Shipping(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """A charge for delivery, before tax, in the offer's currency. A `tax_rate` of 0.2 is 20%."""

    charge: Decimal = ZERO
    tax_rate: Decimal = ZERO


class Offer(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The side of a variant that callers do not see: all it takes to price and to order it."""

    currency: str
    # Unrounded, for one unit, before tax. None: the value that the buyer chooses.
    price: Decimal | None
    tax_rate: Decimal = ZERO
    # Where it can go, by country (US), region (US-NY) or ANYWHERE. The narrowest key applies.
    shipping: dict[str, Shipping]
    # Replaces `shipping` for an order that names one of these as its delivery method.
    shipping_by_method: dict[str, dict[str, Shipping]] = {}
    # Countries and regions cut out of `shipping`.
    excluded: list[str] = []
    # Charged once for the provider's order, instead of for each unit.
    ships_once: bool = False
    # The provider settles the price only when it bills.
    estimate: bool = False
    requires: list[Requirement] = []
    # The state that an ordered item starts in.
    codes: CodesState = CodesState.NONE
    # The gateway gets the code, and the provider's confirmation e-mail carries it too.
    code_in_confirmation: bool = False
    # The delivery methods that go by post. None: the method does not decide that.
    postal_methods: list[str] | None = None
    # Offers of one connection with the same `basket` can share a provider order.
    basket: str = ""
    # The provider's limit on quantity times price, where it publishes one.
    max_goods: Decimal | None = None
    # Outside these times the variant is unavailable, whatever it was when fetched.
    starts_at: datetime | None = None
    ends_at: datetime | None = None
    # The adapter's own notes for ordering it, such as a product id or an order token.
    handle: dict[str, str] = {}
    # Where products share the variant's SKU: the longer name by which only this one is found.
    qualified_sku: str | None = None

    def is_posted(self, method: str | None) -> bool:
        if method and self.postal_methods is not None:
            return method in self.postal_methods
        return Requirement.ADDRESS in self.requires

    def delivered_by(self, method: str | None) -> "Offer":
        shipping = self.shipping_by_method.get(method) if method else None
        return self if shipping is None else msgspec.structs.replace(self, shipping=shipping)


class Listing(msgspec.Struct, frozen=True):
    """A product, and an offer for each of its variants, in the same order."""

    product: Product
    offers: list[Offer]


class CatalogueBatch(msgspec.Struct, kw_only=True):
    """Part of a catalogue: a large one arrives in many, so that it never sits in memory twice."""

    listings: list[Listing] = []
    # Products that could not be read.
    skipped: int = 0
    categories: list[Category] = []
    regions: list[Region] = []
    currencies: list[str] = []
    # Why each was skipped, safe to log.
    skip_reasons: list[str] = []
    # The provider's id for each skipped product, as far as it is known.
    skipped_ids: list[str | None] = []
    # The id of the provider's own list that these are from, where it keeps several.
    section: str | None = None

    def skip(self, id: str | None, reason: str) -> None:
        """Reports a product that is left out. Operators see the reason, and it may be logged."""
        self.skipped += 1
        self.skipped_ids.append(id)
        self.skip_reasons.append(reason)


def batch_of(
    entries: Iterable[T], convert: Callable[[T], Listing | None], *, id_field: str = "id"
) -> CatalogueBatch:
    """Converts a list's entries into a batch of listings.

    An entry that cannot be read is skipped, and reported by its `id_field`. If converting an entry
    gives None, it is left out unreported.
    """
    batch = CatalogueBatch()
    for entry in entries:
        try:
            if listing := convert(entry):
                batch.listings.append(listing)
        except UNREADABLE as error:
            batch.skip(_id_of(entry, id_field), describe(error))
    return batch


def batches_of(
    entries: Sequence[T], convert: Callable[[T], Listing | None], *, id_field: str = "id"
) -> Iterator[CatalogueBatch]:
    """Like `batch_of`, for a long list: each few are converted only when they are asked for."""
    for start in range(0, len(entries), BATCH_SIZE):
        yield batch_of(entries[start : start + BATCH_SIZE], convert, id_field=id_field)


def _id_of(entry: object, field: str) -> str | None:
    with suppress(*UNREADABLE):
        plain = parse(entry) if isinstance(entry, msgspec.Raw) else entry
        found = member(plain, field) if isinstance(plain, dict) else getattr(plain, field, None)
        return optional_text(found)
    return None


def product_id(connection: str, key: str) -> str:
    """`key` is whatever the provider keeps stable for the product."""
    return _opaque("prd", connection, key)


def variant_id(connection: str, sku: str) -> str:
    return _opaque("var", connection, sku)


def category_id(connection: str, key: str) -> str:
    return _opaque("cat", connection, key)


def _opaque(prefix: str, connection: str, key: str) -> str:
    digest = hashlib.blake2b(f"{prefix}\0{connection}\0{key}".encode(), digest_size=10).digest()
    return f"{prefix}_{b32encode(digest).decode().lower()}"
