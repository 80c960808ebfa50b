"""From GiftPro's vouchers to listings."""

from collections.abc import Iterator, Mapping
from decimal import Decimal

from providers.decoding import decode, member, moment, money, optional_text, price, readable, word
from providers.giftpro import wire
from providers.giftpro.prices import pricing
from providers.giftpro.settings import GiftProSettings, Method
from providers.listings import ANYWHERE, Listing, Offer, Shipping, product_id, variant_id
from providers.markup import plain_text, safe_html, web_url, web_urls
from schemas.catalogue import (
    Attribute,
    Category,
    Delivery,
    Kind,
    Product,
    Requirement,
    Variant,
)
from schemas.lifecycle import CodesState
from schemas.money import ZERO

# GiftPro documents these words for categories only, so any other keeps a voucher off sale.
ON_SALE = ("", "live", "active")
VISIBLE = ("", "public")
PERIODS = ("day", "week", "month", "year")


def listing(
    connection: str,
    entry: object,
    categories: Mapping[str, Category],
    settings: GiftProSettings,
) -> Listing:
    item = decode(entry, wire.Voucher)
    currency = price(ZERO, item.currency_code).currency
    method = settings.method()
    requires = [Requirement.ADDRESS, Requirement.POSTCODE] if method.postal else []
    requires.append(Requirement.EMAIL)
    priced = pricing(entry, item, currency, settings)
    bounds, face_value = priced.bounds, next(readable([item.face_value], Decimal), None)
    sold_out = item.has_fixed_stock_amount and (item.remaining_stock or ZERO) <= 0
    visible = (*VISIBLE, "hidden") if settings.include_hidden else VISIBLE
    available = word(item.status) in ON_SALE and word(item.visibility) in visible and not sold_out
    variant = Variant(
        id=variant_id(connection, item.product_id),
        sku=item.product_id,
        name=item.name,
        price=None if bounds else price(priced.price, currency),
        face_value=None if bounds else money(face_value or None, currency),
        value_range=bounds,
        options=priced.options,
        available=available,
    )
    offer = Offer(
        currency=currency,
        price=priced.price,
        shipping=_shipping(method),
        shipping_by_method={name: _shipping(each) for name, each in settings.methods.items()},
        ships_once=True,
        requires=requires,
        codes=CodesState.PENDING,
        code_in_confirmation=settings.confirmation_has_code,
        postal_methods=[name for name, each in settings.methods.items() if each.postal],
        basket=currency,
        starts_at=moment(item.visible_from, settings.zone),
        ends_at=moment(item.visible_to, settings.zone),
        handle=priced.handle,
    )
    category_keys = (str(member(each, "categoryID") or each) for each in item.categories)
    files = (image.filename for images in item.images.values() for image in images)
    product = Product(
        id=product_id(connection, item.product_id),
        provider=connection,
        name=item.name,
        description=plain_text(item.description),
        description_html=safe_html(item.description),
        kind=Kind.VOUCHER,
        delivery=Delivery.PHYSICAL if method.postal else Delivery.EMAIL,
        categories=[categories[key] for key in category_keys if key in categories],
        countries=sorted(method.countries),
        images=web_urls(_image_url(file, settings.image_base_url) for file in files),
        requires=requires,
        terms=plain_text(item.terms_conditions) or None,
        instructions=plain_text(item.redeem_instructions) or None,
        available=available,
        variants=[variant],
        attributes=list(_attributes(item)),
    )
    return Listing(product, [offer])


def _attributes(item: wire.Voucher) -> Iterator[Attribute]:
    period = word(optional_text(item.validity_period)).removesuffix("s")
    length = next(readable([item.validity_length], int), 0)
    if period in PERIODS and length > 0:
        yield Attribute("Valid for", f"{length} {period}{'s' if length > 1 else ''}")
    for in_parts in readable([item.allow_partial_redemption], bool):
        yield Attribute("Can be spent in parts", "Yes" if in_parts else "No")


def _shipping(method: Method) -> dict[str, Shipping]:
    return dict.fromkeys(method.countries or [ANYWHERE], Shipping(method.charge))


def _image_url(file: str, base: str | None) -> str | None:
    return web_url(file) or (f"{base.rstrip('/')}/{file.lstrip('/')}" if base and file else None)
