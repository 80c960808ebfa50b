"""Telling apart products that share a SKU: each supplier chooses its own."""

from collections.abc import Container, Iterable
from decimal import Decimal
from typing import Any

import msgspec

from providers.decoding import member, optional_text, readable
from providers.gps import wire


class _UsualKey(msgspec.Struct, gc=False):
    """A `wire.ProductKey` as GPS spells it, which is read without parsing the rest."""

    id: Any
    sku: Any
    supplier: Any
    variants: Any


_usual_key = msgspec.json.Decoder(_UsualKey, float_hook=Decimal)


def _key_of(entry: msgspec.Raw) -> _UsualKey | wire.ProductKey | None:
    try:
        return _usual_key.decode(entry)
    except ValueError:
        return next(readable([entry], wire.ProductKey), None)


class Owners:
    """Finds the SKUs that several products share. A product counts even if it is unreadable."""

    def __init__(self) -> None:
        self.shared: set[str] = set()
        # The ids of products that are listed more than once, as in several catalogues.
        self.repeated: set[str | None] = set()
        self._first: dict[str, str] = {}
        self._ids: set[str | None] = set()

    def note(self, entries: Iterable[msgspec.Raw]) -> None:
        for entry in entries:
            if (product := _key_of(entry)) is None:
                continue
            id = optional_text(product.id)
            (self.repeated if id in self._ids else self._ids).add(id)
            own_sku, variants = optional_text(product.sku), product.variants
            owner = f"{supplier_of(product.supplier, product.id)}/{own_sku}"
            others = (member(x, "sku") for x in variants) if isinstance(variants, list) else ()
            for sku in filter(None, (own_sku, *map(optional_text, others))):
                if self._first.setdefault(sku, owner) != owner:
                    self.shared.add(sku)


def supplier_of(supplier: object, product_id: object) -> str:
    """Where GPS names none, the product's id is all that tells it from another."""
    return optional_text(member(supplier, "id")) or f"p{optional_text(product_id)}"


def qualified(sku: str, supplier: str, product_sku: str, shared: Container[str]) -> str:
    """The SKU itself unless it is shared: then MUG@7, or MUG-RED@7/MUG for a variant."""
    if sku not in shared:
        return sku
    return f"{sku}@{supplier}" if sku == product_sku else f"{sku}@{supplier}/{product_sku}"
