"""Whether an offer goes to an address, where a provider's rules name regions or territories."""

from collections.abc import Sequence

from gateway.catalogue.pricing import shipping_in
from providers.listings import ANYWHERE, Offer, Shipping
from schemas.places import TERRITORIES, places_meant, territories_of
from schemas.reading import Fault
from schemas.requests import Recipient


def shipping_to(offer: Offer, recipient: Recipient) -> Shipping | None:
    """How an offer ships to the recipient, or None if it does not.

    If the address's region does not settle that, the rule for the whole country applies.
    """
    answers = _answers(offer, recipient)
    return answers[0] if len(answers) == 1 else shipping_in(offer, str(recipient.destination))


def place_name(offer: Offer, recipient: Recipient) -> str:
    """The place to name in a refusal: the region if that decided it, else the country."""
    address = recipient.address
    if address and address.region and len(_answers(offer, recipient)) == 1:
        return f"{address.region}, {address.country}"
    return str(recipient.destination)


def region_fault(offer: Offer, recipient: Recipient, product: str) -> Fault | None:
    """A fault if the offer goes to only some regions, and the address does not say which."""
    prefix = f"{recipient.destination}-"
    named = [place for place in (*offer.shipping, *offer.excluded) if place.startswith(prefix)]
    if not named or len(answers := _answers(offer, recipient)) == 1:
        return None
    field, example = "recipient.address.region", named[0]
    why = f"{product}, which goes to some regions only; use an ISO 3166-2 code, such as {example}"
    if not (recipient.address and recipient.address.region):
        return Fault(field, f"is required for {why}", "required")
    if answers:
        return Fault(field, f"covers too much, or names several places, for {why}", "ambiguous")
    message = f"is not recognised as a region of {recipient.destination}. One is needed for {why}"
    return Fault(field, message, "not_recognised")


def _answers(offer: Offer, recipient: Recipient) -> list[Shipping | None]:
    """The distinct ways of shipping, or None for no way, to the places the address could mean."""
    country, address = str(recipient.destination), recipient.address
    if also := TERRITORIES.get(country):
        if any(place in offer.shipping or place in offer.excluded for place in also):
            return [_shipping_within(offer, (country, *also))]
        return []
    if not (address and address.region):
        return []
    prefix, territories = f"{country}-", territories_of(country)
    ruled = (*offer.shipping, *offer.excluded)
    if not any(place.startswith(prefix) or place in territories for place in ruled):
        return []
    meant = places_meant(country, address.region)
    # The provider may know a code that our lists do not.
    if not meant and (code := prefix + address.region.upper().removeprefix(prefix)) in ruled:
        meant = [(code, country)]
    answers: list[Shipping | None] = []
    for places in meant:
        if (answer := _shipping_within(offer, places)) not in answers:
            answers.append(answer)
    return answers


def _shipping_within(offer: Offer, places: Sequence[str]) -> Shipping | None:
    """How an offer ships to an address that lies within all of `places`.

    None if any of them is excluded. Otherwise the first that the offer lists sets the cost.
    """
    if any(place in offer.excluded for place in places):
        return None
    return next((offer.shipping[x] for x in (*places, ANYWHERE) if x in offer.shipping), None)
