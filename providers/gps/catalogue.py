"""From GPS's products to listings."""

from collections.abc import Container
from decimal import Decimal
from functools import lru_cache

from providers.decoding import decode, member, money, optional_text, price, word
from providers.errors import UnreadableValue
from providers.gps import skus, wire
from providers.listings import Listing, Offer, Shipping, category_id, product_id, variant_id
from providers.markup import plain_text, safe_html, web_urls
from schemas.catalogue import Category, Delivery, Kind, Product, Region, Requirement, Variant
from schemas.lifecycle import CodesState
from schemas.money import ZERO
from schemas.places import country_code, country_name

CURRENCY = "GBP"

DELIVERY = {
    "physical": Delivery.PHYSICAL,
    "email": Delivery.EMAIL,
    "downloadable": Delivery.DIGITAL,
    "prepaid": Delivery.PREPAID,
}


class Countries:
    """GPS's countries as ISO codes. One country has several names and ids there."""

    def __init__(self, regions: list[wire.Region]) -> None:
        self.regions: list[Region] = []
        self._by_id: dict[str, str] = {}
        self._by_name: dict[str, str] = {}
        for region in regions:
            codes = set()
            for country in region.countries:
                if code := country_code(country.iso_code) or country_code(country.name):
                    self._by_id[country.id] = self._by_name[country.name] = code
                    codes.add(code)
            self.regions.append(Region(region.name, sorted(codes)))

    def code(self, place: wire.Destination) -> str | None:
        name = place.name
        return self._by_name.get(name) or country_code(name) or self._by_id.get(place.id)


def category(connection: str, entry: wire.Category) -> Category:
    parent = category_id(connection, entry.parent_id) if entry.parent_id else None
    return Category(category_id(connection, entry.id), entry.name, parent)


def listing(
    connection: str,
    item: wire.Product,
    countries: Countries,
    *,
    shared_skus: Container[str] = (),
    default_charge: Decimal | None = None,
) -> Listing:
    """`default_charge` is for delivery by post to a country for which GPS states none."""
    delivery = DELIVERY.get(word(item.delivery_type.name), Delivery.OTHER)
    requires = _requirements(item.delivery_type, delivery)
    known = {code: place for place in item.available_countries if (code := countries.code(place))}
    if not known:
        raise UnreadableValue("goes to no known country")
    shipping = _shipping_to(known, default_charge if Requirement.ADDRESS in requires else ZERO)
    places = {code: known[code] for code in shipping}
    # An order must spell the country as the product does, which is mostly the usual way.
    handle = {"product_id": item.id} | {
        code: place.name for code, place in places.items() if place.name != _usual_name(code)
    }
    tax_rate = _tax_rate(item.vat_rate)
    on_sale = item.available and (item.status is None or word(item.status.name) == "approved")
    sends_code = item.voucher or delivery in (Delivery.EMAIL, Delivery.DIGITAL)

    face_currency = item.currency.abbreviation if item.currency else None
    supplier = optional_text(member(item.supplier, "name") or member(item.supplier, "id"))

    def key(sku: str) -> str:
        return skus.qualified(sku, skus.supplier_of(item.supplier, item.id), item.sku, shared_skus)

    variants, offers = [], []
    for choice, amount in _choices(item):
        own_key = key(choice.sku)
        variants.append(
            Variant(
                id=variant_id(connection, own_key),
                sku=choice.sku,
                name=choice.variant or item.name,
                price=price(amount, CURRENCY),
                face_value=money(choice.face_value, face_currency),
                available=on_sale and choice.available,
                supplier=supplier,
            )
        )
        offers.append(
            Offer(
                currency=CURRENCY,
                price=amount,
                tax_rate=tax_rate,
                shipping=shipping,
                ships_once=item.voucher,
                requires=requires,
                codes=CodesState.SENT_BY_PROVIDER if sends_code else CodesState.NONE,
                # An order is for one variant of goods, or any denominations of one voucher.
                basket=key(item.sku) if item.voucher else own_key,
                handle=handle,
                qualified_sku=own_key if own_key != choice.sku else None,
            )
        )
    media = sorted(item.media, key=lambda medium: medium.id != item.primary_image_id)
    product = Product(
        id=product_id(connection, key(item.sku)),
        provider=connection,
        name=item.name,
        description=plain_text(item.description),
        description_html=safe_html(item.description),
        kind=Kind.VOUCHER if item.voucher else Kind.MERCHANDISE,
        delivery=delivery,
        categories=[category(connection, each) for each in item.categories],
        countries=sorted(places),
        images=web_urls(medium.url for medium in media),
        requires=requires,
        minimum_age=item.minimum_age or None,
        available=any(variant.available for variant in variants),
        variants=variants,
        model=optional_text(item.model_no),
    )
    return Listing(product, offers)


def _choices(item: wire.Product) -> list[tuple[wire.Variant, Decimal | None]]:
    """Each orderable SKU with its price."""
    base = wire.Variant(sku=item.sku, variant=item.variant, face_value=item.face_value)
    if not (item.voucher and item.variants):
        # Goods all cost the base price, whatever `variant_base_price` says.
        choices = {choice.sku: choice for choice in (base, *item.variants)}
        return [(choice, item.base_price) for choice in choices.values()]
    # A voucher's base product is its lowest denomination over again.
    denominations = [
        (choice, item.base_price)
        if choice.variant_base_price is None and choice.sku == item.sku
        else (choice, choice.variant_base_price)
        for choice in item.variants
    ]
    # A denomination without a price does not take the others off sale.
    priced = [(choice, amount) for choice, amount in denominations if amount is not None]
    if not priced:
        raise UnreadableValue("no usable price")
    return list(priced)


def _requirements(kind: wire.DeliveryType, delivery: Delivery) -> list[Requirement]:
    posted = (
        delivery is Delivery.PHYSICAL if kind.requires_address is None else kind.requires_address
    )
    requires = [Requirement.ADDRESS, Requirement.POSTCODE] if posted else []
    # GPS may ask for no e-mail address for a download, though it has no other way to send one.
    if kind.requires_email or delivery in (Delivery.EMAIL, Delivery.DIGITAL):
        requires.append(Requirement.EMAIL)
    return [*requires, Requirement.PHONE]


def _shipping_to(
    places: dict[str, wire.Destination], default: Decimal | None
) -> dict[str, Shipping]:
    """A country whose charge is not known is left out."""
    shipping = {}
    for code, place in places.items():
        charges = (place.delivery_charge, place.delivery_cost, default)
        if (charge := next((x for x in charges if x is not None), None)) is not None:
            shipping[code] = _shipping(charge, place.vat_rate)
    if not shipping:
        raise UnreadableValue("no delivery charge is stated; set default_delivery_charge")
    return shipping


def _tax_rate(vat: wire.VatRate | None) -> Decimal:
    if vat is None:
        return ZERO
    if (percentage := vat.numeric or vat.name) is None:
        raise UnreadableValue("not a tax rate")
    return _fraction(percentage)


def _fraction(percentage: str) -> Decimal:
    rate = decode(percentage.removesuffix("%"), Decimal)
    if not 0 <= rate <= 100:
        raise UnreadableValue("not a tax rate")
    return rate / 100


# A catalogue repeats the same few countries and charges many thousands of times.
_usual_name = lru_cache(maxsize=512)(country_name)


@lru_cache(maxsize=4096)
def _shipping(charge: Decimal, vat_rate: str) -> Shipping:
    price(charge, CURRENCY)
    return Shipping(charge, _fraction(vat_rate))
