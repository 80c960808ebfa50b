"""The clean-up that every product gets, whichever adapter described it."""

import html
import re
from collections import defaultdict
from collections.abc import Callable
from html.entities import html5
from typing import TypeVar

from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from providers.listings import ANYWHERE, Listing, Offer
from schemas.catalogue import Attribute, Category, Option, Region, Variant

NamedT = TypeVar("NamedT", Category, Option, Region)

# Only with its semicolon: a browser would also find "&not" in "Cut&notch".
_ENTITY = re.compile(r"&(#[0-9]{1,7};|#[xX][0-9a-fA-F]{1,6};|[A-Za-z][A-Za-z0-9]*;)")
# How many layers of escaping are undone. Each system that text passes through may add one.
_MAX_ESCAPES = 3


def normalised(listing: Listing) -> Listing:
    product = listing.product
    variants = list(map(_variant, product.variants, listing.offers))
    tidied = replace(
        product,
        name=unescaped(product.name),
        brand=product.brand and unescaped(product.brand),
        categories=list(map(with_plain_name, product.categories)),
        variants=_named_apart(variants) if len(variants) > 1 else variants,
        model=unescaped(product.model) if product.model else UNSET,
        barcode=product.barcode or UNSET,
        attributes=_attributes(product.attributes),
    )
    return Listing(tidied, listing.offers)


def unescaped(text: str) -> str:
    """Without HTML entities, such as the one in "Wines &amp; Spirits"."""
    for _ in range(_MAX_ESCAPES):
        if "&" not in text or (plain := _ENTITY.sub(_character, text)) == text:
            break
        text = " ".join(plain.split())
    return text


def with_plain_name(named: NamedT) -> NamedT:
    return replace(named, name=unescaped(named.name)) if "&" in named.name else named


def _character(entity: re.Match[str]) -> str:
    return html.unescape(entity[0]) if entity[1][0] == "#" else html5.get(entity[1], entity[0])


def _variant(variant: Variant, offer: Offer) -> Variant:
    places = offer.shipping
    regions = [place for place in places if "-" in place and place[:2] not in places]
    return replace(
        variant,
        name=unescaped(variant.name),
        # Options' keys and values go back to the provider, so they stay as it wrote them.
        options=list(map(with_plain_name, variant.options)),
        attributes=_attributes(variant.attributes),
        supplier=unescaped(variant.supplier) if variant.supplier else UNSET,
        regular_price=variant.regular_price or UNSET,
        sale_price=variant.sale_price or UNSET,
        excluded_regions=sorted(set(offer.excluded)) or UNSET,
        only_regions=sorted(regions) if regions and ANYWHERE not in places else UNSET,
    )


def _attributes(given: list[Attribute] | UnsetType) -> list[Attribute] | UnsetType:
    return [Attribute(unescaped(x.name), unescaped(x.value)) for x in given] if given else UNSET


# What may tell two variants apart, the most telling first. A price is not among them, since each
# programme shows its own.
_DIFFERENCES: tuple[Callable[[Variant], list[object]], ...] = (
    lambda variant: [each.value for each in variant.attributes or ()],
    lambda variant: [variant.face_value],
    lambda variant: [variant.supplier],
    lambda variant: [variant.sku],
    lambda variant: [variant.id],
)


def _named_apart(variants: list[Variant]) -> list[Variant]:
    """Variants that share a name have what differs added to it: "Blue (Northgate Supply)"."""
    names = [variant.name for variant in variants]
    added: list[list[str]] = [[] for _ in variants]
    for facts_of in _DIFFERENCES:
        namesakes = defaultdict(list)
        for at, name in enumerate(names):
            namesakes[name.casefold()].append(at)
        if len(namesakes) == len(names):
            break
        for group in namesakes.values():
            facts = {at: [str(fact) for fact in facts_of(variants[at]) if fact] for at in group}
            shared = set.intersection(*map(set, facts.values()))
            for at in group:
                added[at] += (fact for fact in facts[at] if fact not in shared)
                own, extra = variants[at].name, ", ".join(added[at])
                names[at] = f"{own} ({extra})" if own and extra else own or extra
    return [replace(each, name=name) for each, name in zip(variants, names, strict=True)]
