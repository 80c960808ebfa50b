"""The product behind a reward's route, and how two such products differ."""

import contextlib
from collections.abc import Iterator, Mapping

import msgspec

from gateway.catalogue import Choice, View
from gateway.config import RouteSettings
from gateway.lib.errors import Unavailable
from providers.listings import ANYWHERE
from schemas.catalogue import Kind
from schemas.features import Feature
from schemas.lifecycle import CodesState
from schemas.money import Money

# Those that a caller can come to rely on.
_ABILITIES = {
    Feature.CANCEL: "cancel",
    Feature.MESSAGE: "carry a message",
    Feature.PAYMENT: "change a payment",
    Feature.UPDATE_CUSTOMER: "correct a customer",
}
_CODE_ABILITIES = {
    Feature.CODE_LOOKUP: "look up a code",
    Feature.CODE_REDEEM: "redeem a code",
    Feature.CODE_TOP_UP: "top up a code",
}

Features = Mapping[str, frozenset[Feature]]


class RouteProduct(msgspec.Struct, frozen=True):
    """What a route buys. `name` and `kind` are null if the catalogue lacks its SKU.

    The country `*` is any that is not named.
    """

    provider: str
    sku: str
    name: str | None = None
    kind: Kind | None = None
    face_value: Money | None = None
    countries: list[str] = []
    abilities: list[str] = []

    def __str__(self) -> str:
        worth = f", {self.face_value}" if self.face_value else ""
        return f"{self.name or 'no product'} ({self.provider} {self.sku}{worth})"


class RouteChange(msgspec.Struct):
    """A reward whose routes buy other products, or the same ones in another order.

    `warnings` say how each new route, and a new first route, differs from the first one before.
    """

    reward: str
    before: list[RouteProduct]
    after: list[RouteProduct]
    warnings: list[str]


def choice_of(view: View, route: RouteSettings) -> Choice | None:
    with contextlib.suppress(Unavailable):
        return view.find_sku(route.provider, route.sku)
    return None


def product_of(view: View, route: RouteSettings, features: Features) -> RouteProduct:
    provider = view.current_names[route.provider]
    if (choice := choice_of(view, route)) is None:
        return RouteProduct(provider, route.sku)
    has_code = choice.offer.codes is CodesState.PENDING
    known = _ABILITIES | (_CODE_ABILITIES if has_code else {})
    abilities = [words for feature, words in known.items() if feature in features[route.provider]]
    places = {place.partition("-")[0] for place in choice.offer.shipping}
    if route.countries:
        places = {each for each in route.countries if not places.isdisjoint((each, ANYWHERE))}
    return RouteProduct(
        provider,
        route.sku,
        choice.name,
        choice.product.kind,
        route.value or choice.variant.face_value,
        sorted(places.difference(choice.offer.excluded)),
        ["return a code", *abilities] if has_code else abilities,
    )


def route_changes(
    before: Mapping[str, list[RouteProduct]], after: Mapping[str, list[RouteProduct]]
) -> Iterator[RouteChange]:
    """Each mapping has every reward's products, in the order of its routes."""
    for reward, new in after.items():
        if (old := before.get(reward, [])) == new:
            continue
        first = next((each for each in old if each.name), None)
        changed = [each for each in new if each.name and (each not in old or each is new[0])]
        warnings = [line for each in changed if first for line in differences(first, each)]
        yield RouteChange(reward, old, new, warnings)


def differences(old: RouteProduct, new: RouteProduct) -> Iterator[str]:
    """Each starts with its subject. Once sorted, countries, which differ most often, come last."""
    at = f"at {new.provider}"
    # Only some providers give goods a face value.
    is_goods = old.kind is new.kind is Kind.MERCHANDISE
    if old.face_value != new.face_value and (not is_goods or (old.face_value and new.face_value)):
        was, now = (each.face_value or "unknown" for each in (old, new))
        yield f"face value: {now} {at}, not {was}"
    if old.kind is not new.kind:
        yield f"kind: {new.kind} {at}, not {old.kind}"
    if old.countries != new.countries:
        yield f"reach: {places_of(new)} {at}, not {places_of(old)}"
    if lost := [each for each in old.abilities if each not in new.abilities]:
        yield f"abilities: {new.provider} cannot {' or '.join(lost)}"


def places_of(product: RouteProduct) -> str:
    return "any country" if ANYWHERE in product.countries else " ".join(product.countries) or "none"
