"""The products of one connection that could supply each of a programme's rewards."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from gateway.catalogue import Choice, View
from gateway.catalogue.pricing import item_cost
from gateway.config import Config, RouteSettings
from gateway.lib.errors import Unprocessable
from gateway.orders.quoting.handover import plan_handover
from gateway.orders.quoting.reward_terms import serves
from gateway.orders.rules.destinations import shipping_to
from gateway.orders.rules.item_checks import faults_in_item
from gateway.tools.plan.inputs import features_of, read_inputs
from gateway.tools.plan.offering import why_unusable
from gateway.tools.plan.products import RouteProduct, choice_of, differences, product_of
from gateway.tools.routes.matching import Description, Match, Matcher
from schemas.catalogue import Kind
from schemas.money import Money
from schemas.reading import Fault, Invalid, suggestion
from schemas.requests import ItemRequest, Recipient

MOST_CANDIDATES = 3


class Side(NamedTuple):
    """A route as the sheet shows it."""

    product: RouteProduct
    # Of one unit with delivery and tax, in each country that has a cost of its own.
    costs: list[Money]
    handover: str


class Candidate(NamedTuple):
    side: Side
    match: Match
    notes: list[str]


class Suggestion(NamedTuple):
    reward: str
    name: str
    # None: no route at another connection has a product, so only the reward's name was compared.
    current: Side | None
    candidates: list[Candidate]


class Swap:
    """One programme's rewards, beside the catalogue of the connection that they may move to."""

    def __init__(self, config: Config, programme: str, to: str) -> None:
        """Reads the catalogues as `plan` does. Raises Invalid."""
        for key, name, known in (
            ("programme", programme, config.programmes),
            ("provider", to, config.providers),
        ):
            if name not in known:
                fix = suggestion(name, known)
                raise Invalid(Fault(key, f"the file has no [{key}s.{name}] table; {fix}"))
        settings = config.programmes[programme]
        if to not in settings.providers:
            settings = replace(settings, providers=[*settings.providers, to])
        widened = replace(config, programmes=config.programmes | {programme: settings})
        inputs = read_inputs(config, widened)
        # From here on, names are the stored ones.
        self._to = next(x for x in inputs.new.providers if inputs.names.connection(x) == to)
        stored = next(x for x in inputs.new.programmes if inputs.names.programme(x) == programme)
        catalogues = inputs.catalogues_of(inputs.new)
        self._view = View(
            inputs.new.programmes[stored], catalogues, now=time.time(), names=inputs.names
        )
        if self._to not in catalogues:
            raise Invalid(*(Fault("", gap) for gap in inputs.gaps))
        self._features = features_of(inputs.new)
        self.rewards = self._view.programme.rewards
        self.gaps = inputs.gaps

    def is_routed(self, reward: str) -> bool:
        """Whether it has a route at the connection, and lacks none for another's `countries`."""
        routes = self.rewards[reward].routes
        return any(each.provider == self._to for each in routes) and not self._unmatched(reward)

    def suggestions(self) -> Iterator[Suggestion]:
        """For each reward that still needs a route at the connection."""
        stock = [
            choice
            for product in self._view.products()
            if product.provider == self._to
            for variant in product.variants
            if variant.available and (choice := self._view.find_variant(variant.id))
        ]
        matcher = Matcher([_description(choice) for choice in stock])
        for reward in self.rewards:
            if not self.is_routed(reward):
                yield self._suggestion(reward, stock, matcher)

    def route_to(self, reward: str, sku: str) -> tuple[RouteSettings, Choice]:
        """The route that a SKU would be. Raises ValueError, saying why, if it cannot be one."""
        if (choice := self._view.find_sku(self._to, sku)) is None:
            raise ValueError("the SKU is not in the programme's catalogue")
        present = (x for x in self.rewards[reward].routes if (x.provider, x.sku) == (self._to, sku))
        route = next(present, None) or self._route(choice, self._current(reward))
        if why := why_unusable(self._view, reward, route):
            raise ValueError(why)
        return route, choice

    def _suggestion(self, reward: str, stock: list[Choice], matcher: Matcher) -> Suggestion:
        name, current = self.rewards[reward].name, self._current(reward)
        old = self._side(reward, *current) if current else None
        matches = matcher.best(
            _description(current[1]) if current else Description(name),
            among=lambda position: not current or _is_worth_the_same(stock[position], *current),
        )
        candidates = []
        for match in matches[:MOST_CANDIDATES]:
            route = self._route(stock[match.position], current)
            side = self._side(reward, route, stock[match.position])
            notes = list(differences(old.product, side.product)) if old else []
            if why := why_unusable(self._view, reward, route):
                notes.insert(0, f"cannot be used: {why}")
            candidates.append(Candidate(side, match, notes))
        return Suggestion(reward, name, old, candidates)

    def _current(self, reward: str) -> tuple[RouteSettings, Choice] | None:
        """What a new route stands in for: the first elsewhere that has a product.

        Once the connection has a route, those for countries that it lacks come first.
        """
        for route in (*self._unmatched(reward), *self.rewards[reward].routes):
            if route.provider != self._to and (choice := choice_of(self._view, route)):
                return route, choice
        return None

    def _unmatched(self, reward: str) -> list[RouteSettings]:
        routes = self.rewards[reward].routes
        there = [each for each in routes if each.provider == self._to]
        return [each for each in routes if there and unserved(each, there)]

    def _route(self, choice: Choice, current: tuple[RouteSettings, Choice] | None) -> RouteSettings:
        route = RouteSettings(
            provider=self._to, sku=choice.offer.qualified_sku or choice.variant.sku
        )
        if current is None:
            return route
        old, offered = current[0], {option.key for option in choice.variant.options}
        return replace(
            route,
            value=_face_value(*current) if choice.variant.value_range else None,
            options={key: value for key, value in old.options.items() if key in offered},
            countries=old.countries,
        )

    def _side(self, reward: str, route: RouteSettings, choice: Choice) -> Side:
        programme, offer = self._view.programme, choice.offer
        product = product_of(self._view, route, self._features)
        unit = route.value.amount if route.value else offer.price
        costs = []
        for country in product.countries:
            if unit is not None and (shipping := shipping_to(offer, Recipient(country=country))):
                with contextlib.suppress(Unprocessable):
                    rate = programme.exchange(offer.currency)
                    cost = item_cost(offer, shipping, rate, unit_price=unit, quantity=1)
                    costs.append(Money.rounded(cost.amount, cost.currency))
        plan = plan_handover(offer, programme.handover_for(reward))
        return Side(product, costs, "nobody" if isinstance(plan, Fault) else plan.by)


def unserved(route: RouteSettings, others: list[RouteSettings]) -> list[str]:
    """Those of a route's `countries` that none of the others is for."""
    return [each for each in route.countries if not any(serves(x, each) for x in others)]


def _description(choice: Choice) -> Description:
    product = choice.product
    return Description(choice.name, product.brand or "", product.model or "", product.barcode or "")


def _face_value(route: RouteSettings, choice: Choice) -> Money | None:
    return route.value or choice.variant.face_value


def _is_worth_the_same(new: Choice, route: RouteSettings, old: Choice) -> bool:
    value = _face_value(route, old)
    if bounds := new.variant.value_range:
        if value is None:
            return bool(
                old.variant.value_range and old.variant.value_range.currency == bounds.currency
            )
        faults = faults_in_item(
            ItemRequest(variant=new.variant.id, value=value), new, Recipient(), None
        )
        return not any(fault.field == "value" for fault in faults)
    if value and new.variant.face_value:
        return value == new.variant.face_value
    # Only some providers give goods a face value.
    is_goods = old.product.kind is new.product.kind is Kind.MERCHANDISE
    return is_goods or not (value or new.variant.face_value or old.variant.value_range)
