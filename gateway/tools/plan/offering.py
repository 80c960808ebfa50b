"""What one programme can order, where, and at what total, by the rules that price an order."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

import msgspec
from msgspec import UNSET, UnsetType

from gateway.catalogue import Choice, View
from gateway.catalogue.pricing import ItemPrice, Terms, item_cost, price_basket
from gateway.config import ProgrammeSettings, RewardSettings, RouteSettings, Strategy
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.orders.quoting.handover import plan_handover
from gateway.orders.quoting.reward_terms import (
    cost_fault,
    meets_need_for_code,
    value_to_send,
    values_on,
)
from gateway.orders.rules.ceilings import check_ceilings
from gateway.orders.rules.destinations import shipping_to
from gateway.orders.rules.item_checks import faults_in_item
from gateway.tools.plan.products import RouteProduct
from providers.listings import ANYWHERE
from schemas.catalogue import ValueRange
from schemas.handover import HandoverBy, HandoverMode
from schemas.money import ZERO, Money
from schemas.reading import Fault
from schemas.requests import ItemRequest, Recipient


class Price(msgspec.Struct, frozen=True, gc=False):
    """The price of one unit, with delivery, tax, exchange rate and markup."""

    total: Money
    via: str
    # Who hands it over. A weighted split may have more than one.
    handover: tuple[HandoverBy, ...]
    # What the provider would bill, where a reward's own price hides that.
    cost: Money | UnsetType = UNSET


@dataclass(frozen=True, slots=True)
class Orderable:
    """A variant or a named reward."""

    name: str
    # By country; ANYWHERE stands for those not named. None: it cannot be ordered there.
    prices: dict[str, Price | None]
    # Of a route whose reward takes the caller's value: the least that it supplies.
    value: Decimal = ZERO

    def price_in(self, country: str) -> Price | None:
        return self.prices.get(country, self.prices.get(ANYWHERE))


@dataclass(slots=True)
class Offering:
    """The variants and rewards that a programme can order somewhere, by id."""

    variants: dict[str, Orderable] = field(default_factory=dict)
    rewards: dict[str, Orderable] = field(default_factory=dict)
    # What each route of each reward buys, whether or not it can be ordered.
    routes: dict[str, list[RouteProduct]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # Of a programme with its own categories: how many products each holds, or None for one that
    # callers are not shown; and the name of each product that is in none.
    categories: dict[str, int | None] = field(default_factory=dict)
    unfiled: dict[str, str] = field(default_factory=dict)


def offering_of(view: View) -> Offering:
    offering = Offering(variants=dict(_variants(view)), warnings=view.rule_warnings)
    if view.programme.categories:
        offering.categories = dict.fromkeys(view.programme.categories)
        with contextlib.suppress(Unavailable):
            offering.categories |= {each.id: each.products for each in view.categories}
        offering.unfiled = {
            each.id: f"{each.name} ({view.current_names[each.provider]} {each.variants[0].sku})"
            for each in view.products()
            if not each.categories
        }
    for currency in sorted(view.without_rate):
        offering.warnings.append(
            f"exchange_rates has no {currency}, so nothing in it can be ordered"
        )
    for name, reward in view.programme.rewards.items():
        routes, handover = [], view.programme.handover_for(name)
        for route in reward.routes:
            try:
                routes.append((route, _route(view, reward, route, handover)))
            except ValueError as why:
                where = f"{view.current_names[route.provider]} {route.sku}"
                offering.warnings.append(f"reward {name} cannot use {where}: {why}")
        places = {place for _, orderable in routes for place in orderable.prices}
        prices = {place: _first_choice(view.programme, reward, routes, place) for place in places}
        if any(prices.values()):
            offering.rewards[name] = Orderable(reward.name, prices)
    return offering


def why_unusable(view: View, reward: str, route: RouteSettings) -> str | None:
    """Why no order of the reward could use the route, if that is so."""
    try:
        _route(view, view.programme.rewards[reward], route, view.programme.handover_for(reward))
    except ValueError as why:
        return str(why)
    return None


def _variants(view: View) -> Iterator[tuple[str, Orderable]]:
    for product in view.products():
        for variant in product.variants:
            if not variant.available or not (choice := view.find_variant(variant.id)):
                continue
            if isinstance(plan := plan_handover(choice.offer, view.programme.handover), Fault):
                continue
            value = _sample_value(variant.value_range) if variant.value_range else None
            prices = _prices(choice, value, view, plan.by)
            name = f"{product.name} ({view.current_names[product.provider]} {variant.sku})"
            if any(prices.values()):
                yield variant.id, Orderable(f"{name} for {value}" if value else name, prices)


def _sample_value(bounds: ValueRange) -> Money:
    """Where the buyer chooses the value, ten units stand for it if the range allows."""
    if bounds.values:
        return bounds.values[0]
    amount = max(Decimal(10), bounds.min.amount if bounds.min else ZERO)
    return Money.rounded(min(amount, bounds.max.amount) if bounds.max else amount, bounds.currency)


def _route(
    view: View, reward: RewardSettings, route: RouteSettings, handover: HandoverMode | None
) -> Orderable:
    """What one route of a reward offers.

    Raises ValueError, saying why, if no order could use it.
    """
    try:
        choice = view.find_sku(route.provider, route.sku)
    except Unavailable:
        raise ValueError("its catalogue could not be read") from None
    if choice is None:
        raise ValueError("the SKU is not in the programme's catalogue")
    if not meets_need_for_code(reward, choice):
        raise ValueError("it returns no code")
    if isinstance(plan := plan_handover(choice.offer, handover), Fault):
        raise ValueError(plan.message)
    least = None
    if within := view.programme.values_of(reward):
        if not (values := values_on(route, choice, within)):
            raise ValueError("it supplies no value in the reward's value_range")
        least = values[0]
    value = value_to_send(route, choice, least)
    item = ItemRequest(variant=choice.variant.id, value=value, options=route.options)
    if fault := next(faults_in_item(item, choice, Recipient(), None), None):
        raise ValueError(str(fault))
    offered = Orderable(reward.name, _prices(choice, value, view, plan.by, reward))
    if not any(offered.prices.values()):
        limits = "max_cost or " if reward.price or reward.max_cost else ""
        raise ValueError(f"it has no exchange rate, or is over {limits}limits.per_order")
    prices = {country: offered.price_in(country) for country in route.countries} or offered.prices
    if not any(prices.values()):
        raise ValueError("it cannot be ordered in any of the route's countries")
    return Orderable(reward.name, prices, least.amount if least else ZERO)


def _prices(
    choice: Choice,
    value: Money | None,
    view: View,
    by: HandoverBy,
    reward: RewardSettings | None = None,
) -> dict[str, Price | None]:
    offer, programme = choice.offer, view.programme
    unit = (value.amount if value else ZERO) if offer.price is None else offer.price
    fixed = reward.price if reward else None
    terms = Terms(markup=programme.markup, per_order=programme.limits.per_order)
    prices: dict[str, Price | None] = dict.fromkeys(
        place.partition("-")[0] for place in (*offer.shipping, *offer.excluded)
    )
    for country in prices:
        if shipping := shipping_to(offer, Recipient(country=country)):
            with contextlib.suppress(Unprocessable):
                exchange = programme.exchange(offer.currency)
                cost = item_cost(offer, shipping, exchange, unit_price=unit, quantity=1)
                if reward and cost_fault(reward, cost, 1, ""):
                    continue
                paid, total, _ = price_basket([ItemPrice(cost, fixed)], terms)
                check_ceilings(total, terms)
                via = view.current_names[choice.provider]
                prices[country] = Price(total, via, (by,), paid if fixed else UNSET)
    return prices


def _first_choice(
    programme: ProgrammeSettings,
    reward: RewardSettings,
    routes: list[tuple[RouteSettings, Orderable]],
    country: str,
) -> Price | None:
    """The route that a reward takes if every provider is healthy.

    A weighted split shows its shares and its dearest total. Where the caller chooses the value,
    the least that can be had stands for it.
    """
    least = min((each.value for _, each in routes if each.price_in(country)), default=ZERO)
    routes = [(route, each) for route, each in routes if each.value == least]
    usable = [(route, price) for route, each in routes if (price := each.price_in(country))]
    prices, strategy = [price for _, price in usable], programme.strategy_of(reward)
    if strategy is Strategy.LOWEST_COST:
        comparable = len({price.total.currency for price in prices}) == 1
        return min(prices, key=_outlay) if comparable else None
    # A connection's share of a split goes to the first of its routes.
    unclaimed = dict(programme.split)
    sharing = [
        (weight, price)
        for route, price in usable
        if (weight := route.weight if reward.strategy else unclaimed.pop(route.provider, 0))
    ]
    if strategy is Strategy.WEIGHTED and sharing:
        whole = sum(weight for weight, _ in sharing)
        shares = ", ".join(f"{price.via} {weight / whole:.0%}" for weight, price in sharing)
        dearest = max((price for _, price in sharing), key=_outlay)
        handover = sorted({by for _, price in sharing for by in price.handover})
        return Price(dearest.total, shares, tuple(handover), dearest.cost)
    return prices[0] if prices else None


def _outlay(price: Price) -> Decimal:
    return (price.cost or price.total).amount
