"""What a named reward amounts to, given the catalogues as they stand."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec import UNSET
from msgspec.structs import replace

from gateway.catalogue import Choice, View
from gateway.catalogue.pricing import item_cost
from gateway.config import ProgrammeSettings, RewardSettings, RouteSettings
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.orders.model.handover import EmailOwner
from gateway.orders.quoting.handover import plan_handover
from gateway.orders.quoting.reward_terms import cost_fault, meets_need_for_code, values_on
from gateway.orders.rules.destinations import shipping_to
from providers.listings import ANYWHERE
from schemas.catalogue import Category, Requirement
from schemas.money import ZERO, Money
from schemas.orders import Quote
from schemas.programmes import Reward
from schemas.reading import Fault
from schemas.requests import Recipient


class AvailableRoute(NamedTuple):
    settings: RouteSettings
    choice: Choice
    # ANYWHERE may be among them.
    countries: list[str]
    # If the caller chooses the value: the least and the most that it supplies.
    values: list[Money]


class Supply(NamedTuple):
    """A reward as callers see it, and its routes that can be ordered now."""

    reward: Reward
    routes: list[AvailableRoute]

    def values_in(self, country: str | None) -> tuple[Money | None, Money | None]:
        """The least and the most value that a caller can choose in a country, or in any."""
        values = [
            value
            for route in self.routes
            if country is None or country in route.countries or ANYWHERE in route.countries
            for value in route.values
        ]
        values.sort(key=lambda value: value.amount)
        return (values[0], values[-1]) if values else (None, None)

    def quoted(self, quote: Quote | None) -> Reward:
        if quote is None:
            return replace(self.reward, total=None, points=None, estimate=False)
        return replace(self.reward, total=quote.total, points=quote.points, estimate=quote.estimate)


def supply_of(name: str, view: View) -> Supply:
    """Raises Unavailable if it has no route, but a catalogue not yet loaded might offer one."""
    programme = view.programme
    reward, handover = programme.rewards[name], programme.handover_for(name)
    routes = _available_routes(name, view)
    offers = [route.choice.offer for route in routes]
    requires = {each for offer in offers for each in offer.requires}
    if any(isinstance(plan_handover(o, handover, EmailOwner.NOBODY), Fault) for o in offers):
        requires.add(Requirement.EMAIL)
    products = [route.choice.product for route in routes]
    countries = {country for route in routes for country in route.countries}
    if reward.category:
        own = programme.categories[reward.category]
        categories = [Category(reward.category, own.name, own.parent)]
    else:
        categories = [each for product in products for each in view.categories_of(product)]
    shown = Reward(
        id=name,
        name=reward.name,
        description=reward.description,
        available=bool(routes),
        needs_code=reward.needs_code,
        countries=[] if ANYWHERE in countries else sorted(countries),
        requires=[each for each in Requirement if each in requires],
        minimum_age=max((product.minimum_age or 0 for product in products), default=0) or None,
        image=reward.image or next((each.images[0] for each in products if each.images), None),
        category=next(iter(categories), None),
        handover=handover or UNSET,
        price=Money.rounded(reward.price, str(programme.currency)) if reward.price else UNSET,
        value_range=programme.values_of(reward) or UNSET,
    )
    return Supply(shown, routes)


def _available_routes(name: str, view: View) -> list[AvailableRoute]:
    programme = view.programme
    reward, handover = programme.rewards[name], programme.handover_for(name)
    within = programme.values_of(reward)
    routes, not_loaded = [], None
    for route in reward.routes:
        try:
            choice = view.find_sku(route.provider, route.sku)
        except Unavailable as refusal:
            choice, not_loaded = None, refusal
        if not (choice and choice.variant.available and meets_need_for_code(reward, choice)):
            continue
        if isinstance(plan_handover(choice.offer, handover), Fault):
            continue
        values = values_on(route, choice, within) if within else []
        countries = list(_countries(reward, route, choice, programme))
        if countries and (values or not within):
            routes.append(AvailableRoute(route, choice, countries, values))
    if not_loaded and not routes:
        raise not_loaded
    return routes


def _countries(
    reward: RewardSettings, route: RouteSettings, choice: Choice, programme: ProgrammeSettings
) -> Iterator[str]:
    """Where the route may supply one unit, within the reward's `max_cost`."""
    offer, has_most = choice.offer, reward.price or reward.max_cost
    if not (route.countries or has_most):
        yield from choice.product.countries or [ANYWHERE]
        return
    unit = (route.value.amount if route.value else ZERO) if offer.price is None else offer.price
    for country in route.countries or {place.partition("-")[0] for place in offer.shipping}:
        if (shipping := shipping_to(offer, Recipient(country=country))) is None:
            continue
        try:
            exchange = programme.exchange(offer.currency)
        except Unprocessable:
            return
        cost = item_cost(offer, shipping, exchange, unit_price=unit, quantity=1)
        if not cost_fault(reward, cost, 1, ""):
            yield country
