"""What a named reward amounts to, given the catalogues as they stand."""

from collections.abc import Callable

from msgspec import UNSET
from msgspec.structs import replace

from gateway.catalogue import Choice, View
from gateway.catalogue.tree import own_categories
from gateway.config import RewardSettings
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.orders.model.handover import EmailOwner
from gateway.orders.quoting.handover import plan_handover
from schemas.catalogue import Requirement
from schemas.handover import HandoverMode
from schemas.lifecycle import CodesState
from schemas.orders import Quote
from schemas.programmes import Reward
from schemas.reading import Fault, Invalid
from schemas.requests import ItemRequest, OrderRequest, Recipient


def available_routes(
    reward: RewardSettings, view: View, handover: HandoverMode | None
) -> list[Choice]:
    """The reward's routes that can be ordered now.

    Raises Unavailable if there are none, but a catalogue that has not loaded might offer one.
    """
    choices, not_loaded = [], None
    for route in reward.routes:
        try:
            choice = view.find_sku(route.provider, route.sku)
        except Unavailable as refusal:
            choice, not_loaded = None, refusal
        if not (choice and choice.variant.available and meets_need_for_code(reward, choice)):
            continue
        if not isinstance(plan_handover(choice.offer, handover), Fault):
            choices.append(choice)
    if not_loaded and not choices:
        raise not_loaded
    return choices


def meets_need_for_code(reward: RewardSettings, choice: Choice) -> bool:
    return not reward.needs_code or choice.offer.codes is CodesState.PENDING


def reward_view(name: str, reward: RewardSettings, view: View) -> Reward:
    handover = view.programme.handover_for(name)
    choices = available_routes(reward, view, handover)
    requires = {each for choice in choices for each in choice.offer.requires}
    if any(isinstance(plan_handover(c.offer, handover, EmailOwner.NOBODY), Fault) for c in choices):
        requires.add(Requirement.EMAIL)
    products = [choice.product for choice in choices]
    anywhere = any(not product.countries for product in products)
    if reward.category:
        categories = [own_categories(view.programme)[reward.category]]
    else:
        categories = [each for product in products for each in view.categories_of(product)]
    return Reward(
        id=name,
        name=reward.name,
        description=reward.description,
        available=bool(choices),
        needs_code=reward.needs_code,
        countries=[] if anywhere else sorted({c for p in products for c in p.countries}),
        requires=[each for each in Requirement if each in requires],
        minimum_age=max((product.minimum_age or 0 for product in products), default=0) or None,
        image=reward.image or next((each.images[0] for each in products if each.images), None),
        category=next(iter(categories), None),
        handover=handover or UNSET,
    )


def with_total(reward: Reward, country: str, quote: Callable[[OrderRequest], Quote]) -> Reward:
    """Adds a total and points from a real quote, since they depend on the route taken."""
    item = ItemRequest(reward=reward.id)
    try:
        quoted = quote(OrderRequest(recipient=Recipient(country=country), items=[item]))
    except (Invalid, Unavailable, Unprocessable):
        return replace(reward, total=None, points=None, estimate=False)
    return replace(reward, total=quoted.total, points=quoted.points, estimate=quoted.estimate)
