"""From RewardOps' items to listings."""

from collections.abc import Iterator
from datetime import datetime
from itertools import accumulate
from typing import NoReturn

from providers.decoding import (
    UNREADABLE,
    decode,
    each_readable,
    member,
    moment,
    money,
    optional_text,
    price,
    readable,
    word,
)
from providers.errors import UnreadableValue
from providers.listings import (
    ANYWHERE,
    Listing,
    Offer,
    Shipping,
    category_id,
    product_id,
    variant_id,
)
from providers.markup import plain_text, safe_html, web_urls
from providers.rewardops import attributes, prices, wire
from providers.rewardops.settings import RewardOpsSettings
from schemas.catalogue import Category, Delivery, Kind, Product, Requirement, Variant
from schemas.lifecycle import CodesState
from schemas.places import country_code

KIND = {
    "merchandise": Kind.MERCHANDISE,
    "gift card": Kind.VOUCHER,
    "discount": Kind.VOUCHER,
    "event": Kind.EXPERIENCE,
    "travel": Kind.EXPERIENCE,
    "periodical": Kind.MEDIA,
    "music": Kind.MEDIA,
    "video": Kind.MEDIA,
    "book": Kind.MEDIA,
    "donation": Kind.DONATION,
    "offsite": Kind.OTHER,
}
REQUIREMENTS = {
    "address": [Requirement.ADDRESS, Requirement.POSTCODE],
    "email": [Requirement.EMAIL],
    "phone": [Requirement.PHONE],
}


def listing(connection: str, item: wire.Item, settings: RewardOpsSettings) -> Listing:
    # One supplier's price in an unknown currency does not take the others' off sale.
    supplied = list(readable(item.supplier_items, wire.SupplierItem))
    choices = list(each_readable(supplied, lambda x: _choice(connection, item, x, settings)))
    if not choices:
        _refuse(connection, item, settings)
    variants, offers = [variant for variant, _ in choices], [offer for _, offer in choices]
    requires = [need for need in Requirement if any(need in offer.requires for offer in offers)]
    places = {place.partition("-")[0] for offer in offers for place in offer.shipping}
    terms = supplied[0].fulfillment or wire.Terms()
    images = sorted(item.images, key=lambda image: word(image.name) != "primary")
    product = Product(
        id=product_id(connection, item.id),
        provider=connection,
        name=item.name,
        description=plain_text(item.description),
        description_html=safe_html(item.description),
        kind=KIND.get(word(item.type), Kind.OTHER),
        delivery=Delivery.PHYSICAL if Requirement.ADDRESS in requires else Delivery.DIGITAL,
        brand=next((brand.name for brand in item.brands), None),
        categories=[
            line[-1] for each in item.categories if (line := with_ancestors(connection, each))
        ],
        countries=[] if ANYWHERE in places else sorted(places),
        images=web_urls(_largest(image) for image in images),
        requires=requires,
        terms=plain_text(terms.terms_and_conditions) or None,
        instructions=plain_text(terms.instructions) or None,
        available=any(variant.available for variant in variants),
        variants=variants,
        model=optional_text(item.model),
        barcode=optional_text(item.industry_id),
        attributes=attributes.of_item(item),
    )
    return Listing(product, offers)


def offer(
    connection: str, item: wire.Item, supplied: wire.SupplierItem, settings: RewardOpsSettings
) -> Offer | None:
    """None if it cannot be read."""
    try:
        found = _choice(connection, item, supplied, settings)[1]
    except UNREADABLE:
        return None
    # This offer goes straight to an order, past the catalogue's own check for a price of 0.
    return None if found.price == 0 and supplied.id not in settings.free_skus else found


def _refuse(connection: str, item: wire.Item, settings: RewardOpsSettings) -> NoReturn:
    """Says what is wrong with the first supplier item, when none can be ordered."""
    try:
        for first in item.supplier_items[:1]:
            _choice(connection, item, decode(first, wire.SupplierItem), settings)
    except UnreadableValue as error:
        raise UnreadableValue(f"nothing to order: {error}") from error
    raise UnreadableValue("nothing to order")


def with_ancestors(connection: str, category: wire.Category) -> list[Category]:
    """A category after its ancestors, which RewardOps names only in its path."""
    names = [name.strip() for name in category.path.split("/") if name.strip()]
    names = names[1:] if names and word(names[0]) == "root" else names
    ids = [category_id(connection, path) for path in accumulate(names, "{}/{}".format)]
    return list(map(Category, ids, names, [None, *ids]))


def _choice(
    connection: str, item: wire.Item, supplied: wire.SupplierItem, settings: RewardOpsSettings
) -> tuple[Variant, Offer]:
    terms, deal = supplied.fulfillment or wire.Terms(), supplied.offer or wire.Offer()
    value, listed = supplied.retail_value or wire.RetailValue(), prices.by_currency(supplied)
    currency = settings.currency if settings.currency in listed else next(iter(listed), "")
    if bounds := prices.value_range(supplied, currency, settings):
        currency = bounds.currency
    both = None if bounds else listed.get(currency)
    amount = both.quoted(settings) if both else None
    regular, sale = both if both and both.regular != both.sale else (None, None)
    asked = [word(need) for need in terms.requirements or terms.requirement]
    requires = [need for name, needs in REQUIREMENTS.items() if name in asked for need in needs]
    included, excluded = _geography(supplied, terms)
    face_value = money(value.fixed_value or None, value.currency_code or currency)
    traits = attributes.of_variant(item, supplied)
    variant = Variant(
        id=variant_id(connection, supplied.id),
        sku=supplied.id,
        name=supplied.name or ", ".join(each.value for each in traits) or item.name,
        price=None if bounds else price(amount, currency),
        face_value=None if bounds else face_value,
        value_range=bounds,
        available=word(supplied.availability_status) == "available",
        attributes=traits,
        supplier=optional_text(deal.supplier_name) or optional_text(deal.supplier_id),
        regular_price=money(regular, currency),
        sale_price=money(sale, currency),
    )
    codes = CodesState.NONE
    if supplied.id in settings.emailed_cards:
        codes = CodesState.SENT_BY_PROVIDER
    elif word(item.type) == "gift card" and Requirement.ADDRESS not in requires:
        codes = CodesState.PENDING
    starts_at, ends_at = _window(deal)
    offer = Offer(
        currency=currency,
        price=amount,
        tax_rate=prices.tax_rate(supplied, settings),
        shipping=dict.fromkeys(included, Shipping(prices.delivery_charge(terms, currency))),
        excluded=excluded,
        # Tax and the real shipping appear only on the order.
        estimate=True,
        requires=requires,
        codes=codes,
        basket=currency,
        starts_at=starts_at,
        ends_at=ends_at,
        handle={"item_id": item.id, "order_token": supplied.order_token},
    )
    return variant, offer


def _geography(supplied: wire.SupplierItem, terms: wire.Terms) -> tuple[list[str], list[str]]:
    """The places included and excluded."""
    spellings = (x for at in (supplied, terms) for x in (at.geo_targeting, at.geo_targetting))
    targeting = next(filter(None, spellings), {})
    if any(word(key) not in ("include", "exclude") for key in targeting):
        raise UnreadableValue("unfamiliar geo targeting")
    include, exclude = (
        decode(member(targeting, x) or [], list[str]) for x in ("include", "exclude")
    )
    included = list(_places(include)) if include else [ANYWHERE]
    excluded = list(_places(exclude))
    if not (included := [place for place in included if place not in excluded]):
        raise UnreadableValue("goes to no known country")
    return included, excluded


def _places(entries: list[str]) -> Iterator[str]:
    for entry in entries:
        country, dash, region = entry.upper().partition("-")
        if code := country_code(country):
            yield code + dash + region


def _window(deal: wire.Offer) -> tuple[datetime | None, datetime | None]:
    """When an offer starts and ends. Equal times mean no limits.

    The reference's one example ends as it starts, and is bought months later.
    """
    start, end = _date(deal.starts_at), _date(deal.ends_at)
    return (None, None) if start == end else (start, end)


def _date(text: str | None) -> datetime | None:
    if (time := moment(text)) is None and text:
        raise UnreadableValue("unreadable offer date")
    return time


def _largest(image: wire.Image) -> str | None:
    """Sizes are named like 350x350."""
    widths = {size: size.lower().partition("x")[0].zfill(6) for size in image.sizes}
    return image.sizes[max(widths, key=widths.__getitem__)] if widths else None
