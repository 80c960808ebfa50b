"""A plan as lines of text."""

from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from gateway.tools.plan.differences import (
    Changes,
    CountryCoverage,
    EmptyCategory,
    Plan,
    PriceChange,
    ProgrammePlan,
)
from gateway.tools.plan.held import HeldOrdersAtRisk
from gateway.tools.plan.offering import Price
from gateway.tools.plan.products import RouteChange
from gateway.tools.plan.replay import Cost, Refusal, Replay
from providers.listings import ANYWHERE
from schemas.money import Money

ENTRIES_SHOWN = 10
PRICES_SHOWN = IDS_SHOWN = 3


def report(plan: Plan, *, in_full: bool) -> Iterator[str]:
    yield f"Changed: {', '.join(plan.changed) or 'nothing'}."
    for old, new in plan.renamed.items():
        yield f"Renamed: {old} to {new}."
    for name, programme in plan.programmes.items():
        lines = list(_programme(programme, in_full))
        # Warnings are about the new file as a whole, and may be as true of the old one.
        differs = any(_programme(replace(programme, warnings=[]), in_full))
        yield from ("", f"Programme {name}" + ("" if differs else ": no difference"), *lines)
        if programme.replay:
            yield from _replay(programme.replay, in_full)
    yield ""
    if plan.gaps:
        yield from ("This plan is incomplete:", *(f"  {gap}" for gap in plan.gaps))
    if plan.refusals:
        yield from ("A reload would be refused:", *(f"  {fault}" for fault in plan.refusals))
    elif not plan.gaps:
        yield "A reload would be accepted."


def _programme(plan: ProgrammePlan, in_full: bool) -> Iterator[str]:
    sections = {
        "Warnings": plan.warnings,
        "Held orders that would fail": [_at_risk(each, in_full) for each in plan.held_at_risk],
        "Hand-over changed": _handovers(plan),
        "Route warnings": _route_warnings(plan.routes, in_full),
        "Routes changed": list(map(_rerouted, plan.routes)),
        **_sections("Rewards", plan.rewards, routed=True, in_full=in_full),
        "Countries": list(map(_coverage, plan.countries)),
        "Categories removed": plan.categories.removed,
        "Categories empty": list(map(_emptied, plan.categories.empty)),
        "Products unfiled": [product.name for product in plan.categories.unfiled],
        **_sections("Products", plan.products, routed=False, in_full=in_full),
    }
    return _listed(sections, in_full)


def _route_warnings(changes: list[RouteChange], in_full: bool) -> list[str]:
    rewards: dict[str, list[str]] = defaultdict(list)
    for change in changes:
        for warning in dict.fromkeys(change.warnings):
            rewards[warning].append(change.reward)
    return [
        f"{warning} ({', '.join(ids if in_full else _first(IDS_SHOWN, ids))})"
        for warning, ids in sorted(rewards.items())
    ]


def _rerouted(change: RouteChange) -> str:
    sides = (", then ".join(map(str, side)) for side in (change.before, change.after) if side)
    return f"{change.reward}: {' -> '.join(sides)}"


def _replay(replay: Replay, in_full: bool) -> Iterator[str]:
    period, orders = _counted(replay.days, "day"), _counted(replay.orders, "order")
    yield f"  Replay of {period}: {orders} of named rewards"
    yield from (f"    {_cost(total)}" for total in replay.totals)
    if replay.refused:
        yield f"    {_counted(replay.refused, 'order')} would have been refused"
    if replay.erased:
        yield f"    {_counted(replay.erased, 'erased order')} could not be priced"
    sections = {
        "Replayed rewards": [f"{cost.reward}: {_cost(cost)}" for cost in replay.rewards],
        "Replayed refusals": [_refusal(refusal, in_full) for refusal in replay.refusals],
    }
    yield from _listed(sections, in_full)


def _cost(cost: Cost) -> str:
    via = ", ".join(f"{units} via {provider}" for provider, units in cost.via.items())
    totals = f"{cost.before} -> {cost.after}{_change(cost.before, cost.after)}"
    return f"{_counted(cost.orders, 'order')}, {totals}; units: {via}"


def _refusal(refusal: Refusal, in_full: bool) -> str:
    ids = ", ".join(refusal.order_ids if in_full else _first(IDS_SHOWN, refusal.order_ids))
    return f"{refusal.reward or refusal.code}: {refusal.reason.removesuffix('.')}: {ids}"


def _at_risk(held: HeldOrdersAtRisk, in_full: bool) -> str:
    ids = ", ".join(held.order_ids if in_full else _first(IDS_SHOWN, held.order_ids))
    return f"{held.reason.removesuffix('.')}: {ids}"


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _listed(sections: dict[str, list[str]], in_full: bool) -> Iterator[str]:
    for title, lines in sections.items():
        if lines:
            shown = lines if in_full else _first(ENTRIES_SHOWN, lines, "; --all shows them")
            yield from (f"  {title} ({len(lines)})", *(f"    {line}" for line in shown))


def _sections(title: str, changes: Changes, *, routed: bool, in_full: bool) -> dict[str, list[str]]:
    """A line for each reward or product. A product's name already says who provides it."""
    sections = {}
    for kind in ("lost", "gained", "changed"):
        by_id: dict[tuple[str, str], list[str]] = defaultdict(list)
        for move in filter(_has_moved, getattr(changes, kind)):
            by_id[move.id, move.id if routed else move.name].append(
                f"{_prices(move, routed, kind)} in {_where(move, in_full)}"
            )
        sections[f"{title} {kind}"] = [
            f"{name}: {'; '.join(moves if in_full else _first(PRICES_SHOWN, moves))}"
            for (_, name), moves in by_id.items()
        ]
    return sections


def _has_moved(move: PriceChange) -> bool:
    """False if only its hand-over changes, which has a section of its own."""
    was, now = move.before, move.after
    return not (was and now) or (was.total, was.cost, was.via) != (now.total, now.cost, now.via)


def _handovers(plan: ProgrammePlan) -> list[str]:
    """A line for each reward, and then each product, that somebody else would hand over."""
    named = [(move.id, move) for move in plan.rewards.changed]
    named += [(move.name, move) for move in plan.products.changed]
    lines = (
        f"{name}: by the {' or '.join(was.handover)} -> by the {' or '.join(now.handover)}"
        for name, move in named
        if (was := move.before) and (now := move.after) and was.handover != now.handover
    )
    return list(dict.fromkeys(lines))


def _prices(move: PriceChange, routed: bool, kind: str) -> str:
    def shown(price: Price) -> str:
        cost = f" (cost {price.cost})" if price.cost else ""
        return f"{price.total}{cost} via {price.via}" if routed else str(price.total)

    if move.before and move.after:
        change = _change(move.before.total, move.after.total)
        return f"{shown(move.before)} -> {shown(move.after)}{change}"
    if kind == "changed":
        return f"gained at {shown(move.after)}" if move.after else "lost"
    return "".join(shown(price) for price in (move.before, move.after) if price)


def _change(was: Money, now: Money) -> str:
    comparable = was.amount and was != now and was.currency == now.currency
    return f" ({now.amount / was.amount - 1:+.1%})" if comparable else ""


def _where(move: PriceChange, in_full: bool) -> str:
    countries = list(map(_country, sorted(move.countries, key=lambda code: code == ANYWHERE)))
    return ", ".join(countries if in_full else _first(ENTRIES_SHOWN, countries))


def _coverage(coverage: CountryCoverage) -> str:
    verdict = " (lost)" if not coverage.after else " (gained)" if not coverage.before else ""
    return f"{_country(coverage.country)}: {coverage.before} -> {coverage.after} products{verdict}"


def _emptied(category: EmptyCategory) -> str:
    was = "new, with" if category.before is None else f"{category.before} ->"
    return f"{category.id}: {was} 0 products"


def _country(code: str) -> str:
    return "any other country" if code == ANYWHERE else code


def _first(most: int, entries: list[str], hint: str = "") -> list[str]:
    if len(entries) <= most:
        return entries
    return [*entries[:most], f"and {len(entries) - most} more{hint}"]
