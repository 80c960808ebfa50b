"""Two configurations, compared programme by programme."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial

import msgspec

from gateway.catalogue import View
from gateway.config import Config
from gateway.config.changes import changed_keys
from gateway.config.renaming import renames_between
from gateway.tools.plan.handover import handover_warnings
from gateway.tools.plan.held import HeldOrdersAtRisk, held_at_risk
from gateway.tools.plan.inputs import features_of, read_inputs, read_store
from gateway.tools.plan.offering import Offering, Orderable, Price, offering_of
from gateway.tools.plan.products import Features, RouteChange, product_of, route_changes
from gateway.tools.plan.replay import Replay, replay
from providers.listings import ANYWHERE
from schemas.reading import Fault


class PriceChange(msgspec.Struct):
    """One variant's or reward's price in some countries, before and after.

    A null price means that it cannot be ordered there. The country `*` is any that is not named.
    """

    id: str
    name: str
    countries: list[str]
    before: Price | None
    after: Price | None


class Changes(msgspec.Struct):
    """What a programme gains and loses in every country, and what changes in price or reach.

    `changed` has those whose total, route, hand-over or countries differ.
    """

    lost: list[PriceChange] = []
    gained: list[PriceChange] = []
    changed: list[PriceChange] = []


class CountryCoverage(msgspec.Struct):
    """How many variants can go to a country."""

    country: str
    before: int
    after: int


class EmptyCategory(msgspec.Struct):
    """A category that would have no products. `before` is how many it had, or null if it is new."""

    id: str
    before: int | None


class UnfiledProduct(msgspec.Struct):
    id: str
    name: str


class CategoryChanges(msgspec.Struct):
    """Changes to a programme's own categories. `unfiled` products would be in none of them."""

    removed: list[str]
    empty: list[EmptyCategory]
    unfiled: list[UnfiledProduct]


class ProgrammePlan(msgspec.Struct):
    rewards: Changes
    products: Changes
    countries: list[CountryCoverage]
    # About the new configuration.
    warnings: list[str]
    categories: CategoryChanges
    replay: Replay | None = None
    held_at_risk: list[HeldOrdersAtRisk] = []
    routes: list[RouteChange] = []


class Plan(msgspec.Struct):
    changed: list[str]
    refusals: list[Fault]
    gaps: list[str]
    programmes: dict[str, ProgrammePlan]
    # Each table's new key, by its present one.
    renamed: dict[str, str] = {}


def make_plan(current: Config, new: Config, *, replay_days: int | None = None) -> Plan:
    inputs, now = read_inputs(current, new), time.time()
    replays = replay_days and read_store(
        inputs, partial(replay, inputs=inputs, days=replay_days), otherwise="nothing was replayed"
    )
    held = None
    if inputs.has_held_orders:
        check = partial(held_at_risk, inputs=inputs)
        held = read_store(inputs, check, otherwise="held orders were not checked")

    def offering(config: Config, name: str, features: Features) -> Offering:
        if name not in config.programmes:
            return Offering()
        catalogues = inputs.catalogues_of(config)
        view = View(config.programmes[name], catalogues, now=now, names=inputs.names)
        offered = offering_of(view)
        offered.warnings = [*offered.warnings, *handover_warnings(config, name, view)]
        offered.routes = {
            id: [product_of(view, route, features) for route in reward.routes]
            for id, reward in view.programme.rewards.items()
        }
        return offered

    programmes = {}
    features_before, features_after = features_of(inputs.current), features_of(inputs.new)
    for name in inputs.current.programmes | inputs.new.programmes:
        before = offering(inputs.current, name, features_before)
        after = offering(inputs.new, name, features_after)
        programmes[inputs.names.programme(name)] = ProgrammePlan(
            rewards=_changes(before.rewards, after.rewards),
            products=_changes(before.variants, after.variants),
            countries=_coverages(before, after),
            warnings=after.warnings,
            categories=_category_changes(before, after),
            replay=replays.get(name) if replays else None,
            held_at_risk=held.get(name, []) if held else [],
            routes=list(route_changes(before.routes, after.routes)),
        )
    renamed = {
        f"{table}.{formerly}": f"{table}.{name}"
        for table, names in renames_between(current, new).items()
        for name, formerly in names.items()
    }
    changed = changed_keys(current, new)
    return Plan(changed, inputs.refusals, sorted(inputs.gaps), programmes, renamed)


def _changes(before: Mapping[str, Orderable], after: Mapping[str, Orderable]) -> Changes:
    changes, nothing = Changes(), Orderable("", {})
    for key, named in {**before, **after}.items():
        old, new = before.get(key, nothing), after.get(key, nothing)
        price_changes: dict[tuple[Price | None, Price | None], list[str]] = defaultdict(list)
        for country in sorted(old.prices | new.prices):
            price_changes[old.price_in(country), new.price_in(country)].append(country)
        if key in before and key in after:
            kind = changes.changed
        else:
            kind = changes.lost if key in before else changes.gained
        kind += [
            PriceChange(key, named.name, countries, was, now)
            for (was, now), countries in price_changes.items()
            if was != now
        ]
    changes.changed.sort(key=_severity, reverse=True)
    return changes


def _category_changes(before: Offering, after: Offering) -> CategoryChanges:
    was, now = before.categories, after.categories
    return CategoryChanges(
        removed=[id for id in was if id not in now],
        empty=[
            EmptyCategory(id, was.get(id))
            for id, count in now.items()
            if (not count if was.get(id) else count is None and id not in was)
        ],
        unfiled=[
            UnfiledProduct(id, name)
            for id, name in after.unfiled.items()
            if id not in before.unfiled
        ],
    )


def _severity(change: PriceChange) -> float:
    """A short report should show lost countries, then the largest price changes."""
    if not (change.before and change.after):
        return float("inf") if change.before else 0
    was, now = change.before.total.amount, change.after.total.amount
    return float(abs(now - was) / (was or 1))


def _coverages(before: Offering, after: Offering) -> list[CountryCoverage]:
    (was, was_anywhere), (now, now_anywhere) = _counts(before), _counts(after)
    coverages = [
        CountryCoverage(country, was_anywhere + was[country], now_anywhere + now[country])
        for country in sorted({ANYWHERE, *was, *now})
    ]
    differing = (coverage for coverage in coverages if coverage.before != coverage.after)
    return sorted(differing, key=lambda coverage: (bool(coverage.after), bool(coverage.before)))


def _counts(offering: Offering) -> tuple[Counter[str], int]:
    """Each named country's count of variants less the count that go anywhere, and that count."""
    beyond: Counter[str] = Counter()
    anywhere = 0
    for variant in offering.variants.values():
        goes_anywhere = bool(variant.price_in(ANYWHERE))
        anywhere += goes_anywhere
        for country, price in variant.prices.items():
            beyond[country] += bool(price) - goes_anywhere
    return beyond, anywhere
