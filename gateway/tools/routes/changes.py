"""Adds the routes that a person marked, or takes out those of a connection."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from gateway.catalogue.index.tokenizer import words_in_order
from gateway.config import Config, RouteSettings, Strategy
from gateway.tools.routes.candidates import Swap, unserved
from gateway.tools.routes.editing import Draft
from gateway.tools.routes.sheet import Mark, Use
from schemas.reading import Fault, Invalid, suggestion


class Applied(NamedTuple):
    changed: int
    # Rewards whose own `strategy` does not go by the order of their routes.
    unordered: list[str]


class Removed(NamedTuple):
    routes: int
    # Rewards that have no other route, anywhere or in some countries, and so keep theirs.
    stranded: list[str]


def apply_marks(config: Config, draft: Draft, marks: Iterable[Mark]) -> Applied:
    """Raises Invalid, with every row that cannot be applied."""
    changed, unordered = 0, []
    # Each reward's routes as the draft has them.
    routes: dict[tuple[str, str], list[tuple[str, str]]] = {}
    joined = {(name, to) for name, each in config.programmes.items() for to in each.providers}
    for mark, route in _checked(config, marks):
        key, entry = (mark.programme, mark.reward), (route.provider, route.sku)
        reward = config.programmes[mark.programme].rewards[mark.reward]
        present = routes.setdefault(key, [(each.provider, each.sku) for each in reward.routes])
        first = mark.use is Use.FIRST
        if entry not in present:
            is_spare = reward.strategy is Strategy.WEIGHTED and not first
            draft.add(*key, replace(route, weight=0) if is_spare else route, first=first)
        elif first and (place := present.index(entry)):
            draft.move_to_front(*key, place)
            del present[place]
        else:
            continue
        present.insert(0 if first else len(present), entry)
        changed += 1
        if reward.strategy is Strategy.LOWEST_COST or (
            first and reward.strategy is Strategy.WEIGHTED
        ):
            unordered.append(mark.reward)
        if (mark.programme, mark.provider) not in joined:
            joined.add((mark.programme, mark.provider))
            draft.add_provider(mark.programme, mark.provider)
    return Applied(changed, list(dict.fromkeys(unordered)))


def remove_routes(
    config: Config, draft: Draft, provider: str, programmes: Iterable[str]
) -> Removed:
    count, stranded = 0, []
    for programme in programmes:
        for name, reward in config.programmes[programme].rewards.items():
            key = f"programmes.{programme}.rewards.{name}"
            if not (others := [route for route in reward.routes if route.provider != provider]):
                stranded.append(key)
                continue
            sole_for = {
                at: unserved(route, others)
                for at, route in enumerate(reward.routes)
                if route.provider == provider
            }
            if countries := sorted({each for its in sole_for.values() for each in its}):
                stranded.append(f"{key} in {', '.join(countries)}")
            if places := [at for at, its in sole_for.items() if not its]:
                draft.remove(programme, name, places)
                count += len(places)
    return Removed(count, stranded)


def _checked(config: Config, marks: Iterable[Mark]) -> list[tuple[Mark, RouteSettings]]:
    by_swap: dict[tuple[str, str], list[Mark]] = defaultdict(list)
    for mark in marks:
        by_swap[mark.programme, mark.provider].append(mark)
    faults = list(_contradictions(mark for group in by_swap.values() for mark in group))
    checked = []
    for (programme, provider), group in by_swap.items():
        try:
            swap = Swap(config, programme, provider)
        except Invalid as invalid:
            faults += (Fault(f"row {group[0].row}", each.message) for each in invalid.faults)
            continue
        for mark in group:
            try:
                checked.append((mark, replace(_route(swap, mark), provider=provider)))
            except ValueError as why:
                faults.append(Fault(f"row {mark.row}", str(why)))
    if faults:
        raise Invalid(*faults)
    return checked


def _contradictions(marks: Iterable[Mark]) -> Iterator[Fault]:
    firsts: dict[tuple[str, str], Mark] = {}
    for mark in marks:
        if mark.use is Use.FIRST:
            other = firsts.setdefault((mark.programme, mark.reward), mark)
            if (other.provider, other.sku) != (mark.provider, mark.sku):
                fix = "mark one of them as fallback"
                yield Fault(f"row {mark.row}", f"row {other.row} is first for {mark.reward}; {fix}")


def _route(swap: Swap, mark: Mark) -> RouteSettings:
    if mark.reward not in swap.rewards:
        fix = suggestion(mark.reward, swap.rewards)
        raise ValueError(f"{mark.programme} has no reward {mark.reward}; {fix}")
    try:
        route, choice = swap.route_to(mark.reward, mark.sku)
    except ValueError as why:
        raise ValueError(f"{mark.reward} cannot use {mark.provider} {mark.sku}: {why}") from None
    # A spreadsheet that turns the SKU 0012 into 12 may have named another product.
    if mark.name and words_in_order(mark.name) != words_in_order(choice.name):
        fix = "correct `sku`, or empty `new_name` if that is the product you mean"
        raise ValueError(f"{mark.sku} is {choice.name}, but the row says {mark.name}; {fix}")
    return route
