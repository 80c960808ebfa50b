"""What a probe found: lines for the terminal, and a report that is safe to pass on."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from textwrap import fill

import msgspec

from gateway.tools.probe.privacy import Privacy
from gateway.tools.probe.run import ProbeRun
from gateway.tools.probe.shapes import Shape, shapes_of
from providers.probing import ProbeResult, Verdict
from schemas.text import escaped

_INDENT = " " * 14


class Entry(msgspec.Struct, omit_defaults=True):
    verdict: Verdict
    detail: str
    fix: str | None = None


class Report(msgspec.Struct, kw_only=True):
    gateway_version: str
    kind: str
    made_at: datetime
    generic: dict[str, Entry]
    assumptions: dict[str, Entry]
    replies: list[Shape]


def report_of(run: ProbeRun) -> Report:
    privacy = Privacy(run.evidence)

    def entries(results: Mapping[str, ProbeResult]) -> dict[str, Entry]:
        return {
            id: Entry(x.verdict, privacy.for_report(x.detail), x.fix and privacy.for_report(x.fix))
            for id, x in results.items()
        }

    return Report(
        gateway_version=version("rewards-gateway"),
        kind=run.evidence.adapter.settings.kind,
        made_at=datetime.now(UTC).replace(microsecond=0),
        generic=entries(run.generic),
        assumptions=entries(run.assumptions),
        replies=shapes_of(run.recording, privacy),
    )


def terminal_lines(run: ProbeRun, report: Report) -> Iterator[str]:
    """Lines for the terminal, which name products and orders, but no credential or code."""
    privacy = Privacy(run.evidence)
    return (escaped(privacy.for_terminal(line)) for line in _lines(run, report))


def _lines(run: ProbeRun, report: Report) -> Iterator[str]:
    # Several calls may bring the same thing, such as an order.
    if ignored := {tuple(x.ignored): x.operation for x in reversed(report.replies) if x.ignored}:
        yield "Fields that the adapter ignores"
        for paths, operation in reversed(ignored.items()):
            yield from _ignored_lines(operation, paths)
        yield ""
    title = run.evidence.adapter.title
    for heading, results in (("Any provider", run.generic), (title, run.assumptions)):
        if results:
            yield heading
            for id, result in results.items():
                yield f"{_label(result.verdict):{len(_INDENT)}}{id}: {result.detail}"
                yield from (f"{_INDENT}  {example}" for example in result.examples)
                if result.fix:
                    yield f"{_INDENT}  fix: {result.fix}"
            yield ""
    counts = Counter(result.verdict for result in run.results)
    yield ", ".join(f"{counts[verdict]} {_label(verdict)}" for verdict in Verdict)


def _ignored_lines(operation: str, paths: tuple[str, ...]) -> Iterator[str]:
    names: dict[str, list[str]] = {}
    for path in paths:
        parent, _, name = path.rpartition(".")
        names.setdefault(parent, []).append(name)
    for parent, within in names.items():
        text = f"  {operation} {parent}: {', '.join(within)}"
        yield from fill(text, 100, subsequent_indent="      ", break_long_words=False).splitlines()


def _label(verdict: Verdict) -> str:
    return verdict.replace("_", " ")
