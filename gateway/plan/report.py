"""A plan as lines of text."""

from collections.abc import Iterator

from gateway.plan.differences import Move, Plan, ProgrammePlan, Reach
from gateway.plan.offering import Price
from providers.listings import ANYWHERE


def report(plan: Plan, *, most: int | None) -> Iterator[str]:
    """Each list stops after `most` entries."""
    yield f"Changed: {', '.join(plan.changed) or 'nothing'}."
    for name, programme in plan.programmes.items():
        lines = list(_programme(programme, most))
        yield from ("", f"Programme {name}" + ("" if lines else ": no difference"), *lines)
    yield ""
    if plan.gaps:
        yield from ("This plan is incomplete:", *(f"  {gap}" for gap in plan.gaps))
    if plan.refusals:
        yield from ("A reload would be refused:", *(f"  {fault}" for fault in plan.refusals))
    elif not plan.gaps:
        yield "A reload would be accepted."


def _programme(plan: ProgrammePlan, most: int | None) -> Iterator[str]:
    sections = {"Warnings": plan.warnings}
    for kind in ("lost", "gained", "changed"):
        moves = getattr(plan.rewards, kind)
        sections[f"Rewards {kind}"] = [_move(move.id, move, most) for move in moves]
    sections["Countries"] = list(map(_reach, plan.countries))
    for kind in ("lost", "gained", "changed"):
        moves = getattr(plan.products, kind)
        sections[f"Products {kind}"] = [_move(move.name, move, most) for move in moves]
    for title, lines in sections.items():
        if lines:
            yield f"  {title}"
            yield from (f"    {line}" for line in _first(lines, most, "; --all shows them"))


def _move(name: str, move: Move, most: int | None) -> str:
    where = " ".join(_first([_country(code) for code in move.countries], most))
    line = f"{name} in {where}: {_price(move.before)} -> {_price(move.after)}"
    if move.before and move.after:
        was, now = move.before.total, move.after.total
        if was.amount and was != now and was.currency == now.currency:
            line += f" ({now.amount / was.amount - 1:+.1%})"
    return line


def _price(price: Price | None) -> str:
    return f"{price.total} via {price.via}" if price else "none"


def _reach(reach: Reach) -> str:
    verdict = " (lost)" if not reach.after else " (gained)" if not reach.before else ""
    return f"{_country(reach.country)}: {reach.before} -> {reach.after} products{verdict}"


def _country(code: str) -> str:
    return "other countries" if code == ANYWHERE else code


def _first(entries: list[str], most: int | None, hint: str = "") -> list[str]:
    if most is None or len(entries) <= most:
        return entries
    return [*entries[:most], f"and {len(entries) - most} more{hint}"]
