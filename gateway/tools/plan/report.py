"""A plan as lines of text."""

from collections import defaultdict
from collections.abc import Iterator

from gateway.tools.plan.differences import (
    Changes,
    CountryCoverage,
    Plan,
    PriceChange,
    ProgrammePlan,
)
from gateway.tools.plan.offering import Price
from providers.listings import ANYWHERE

ENTRIES_SHOWN = 10
PRICES_SHOWN = 3


def report(plan: Plan, *, in_full: bool) -> Iterator[str]:
    yield f"Changed: {', '.join(plan.changed) or 'nothing'}."
    for old, new in plan.renamed.items():
        yield f"Renamed: {old} to {new}."
    for name, programme in plan.programmes.items():
        lines = list(_programme(programme, in_full))
        yield from ("", f"Programme {name}" + ("" if lines else ": no difference"), *lines)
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
        **_sections("Rewards", plan.rewards, routed=True, in_full=in_full),
        "Countries": list(map(_coverage, plan.countries)),
        **_sections("Products", plan.products, routed=False, in_full=in_full),
    }
    for title, lines in sections.items():
        if lines:
            shown = lines if in_full else _first(ENTRIES_SHOWN, lines, "; --all shows them")
            yield from (f"  {title} ({len(lines)})", *(f"    {line}" for line in shown))


def _sections(title: str, changes: Changes, *, routed: bool, in_full: bool) -> dict[str, list[str]]:
    """A line for each reward or product. A product's name already says who provides it."""
    sections = {}
    for kind in ("lost", "gained", "changed"):
        by_id: dict[tuple[str, str], list[str]] = defaultdict(list)
        for move in getattr(changes, kind):
            by_id[move.id, move.id if routed else move.name].append(
                f"{_prices(move, routed, kind)} in {_where(move, in_full)}"
            )
        sections[f"{title} {kind}"] = [
            f"{name}: {'; '.join(moves if in_full else _first(PRICES_SHOWN, moves))}"
            for (_, name), moves in by_id.items()
        ]
    return sections


def _prices(move: PriceChange, routed: bool, kind: str) -> str:
    def shown(price: Price) -> str:
        return f"{price.total} via {price.via}" if routed else str(price.total)

    if move.before and move.after:
        was, now = move.before.total, move.after.total
        comparable = was.amount and was != now and was.currency == now.currency
        change = f" ({now.amount / was.amount - 1:+.1%})" if comparable else ""
        return f"{shown(move.before)} -> {shown(move.after)}{change}"
    if kind == "changed":
        return f"gained at {shown(move.after)}" if move.after else "lost"
    return "".join(shown(price) for price in (move.before, move.after) if price)


def _where(move: PriceChange, in_full: bool) -> str:
    countries = list(map(_country, sorted(move.countries, key=lambda code: code == ANYWHERE)))
    return ", ".join(countries if in_full else _first(ENTRIES_SHOWN, countries))


def _coverage(coverage: CountryCoverage) -> str:
    verdict = " (lost)" if not coverage.after else " (gained)" if not coverage.before else ""
    return f"{_country(coverage.country)}: {coverage.before} -> {coverage.after} products{verdict}"


def _country(code: str) -> str:
    return "any other country" if code == ANYWHERE else code


def _first(most: int, entries: list[str], hint: str = "") -> list[str]:
    if len(entries) <= most:
        return entries
    return [*entries[:most], f"and {len(entries) - most} more{hint}"]
