"""Printing text that came from providers and callers."""

from collections.abc import Container, Sequence

import click

from schemas.text import escaped


def show_table(
    headings: Sequence[str], rows: Sequence[Sequence[object]], *, right: Container[str] = ()
) -> None:
    """Prints a table. `right` names the columns that are aligned to the right."""
    lines = [[_text(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    layouts = [f"{'>' if h in right else '<'}{w}" for h, w in zip(headings, widths, strict=True)]
    for line in lines:
        click.echo("  ".join(map(format, line, layouts)).rstrip())


def show_fields(fields: dict[str, object]) -> None:
    """Prints the fields that have a value. A list of objects gets a line for each."""
    for name, value in fields.items():
        several = isinstance(value, list) and all(isinstance(each, dict) for each in value)
        for each in value if isinstance(value, list) and several else [value]:
            if each is not None:
                click.echo(f"{escaped(name):18} {_text(each)}")


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{_text(k)}: {_text(v)}" for k, v in value.items() if v is not None)
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return "-" if value is None else escaped(str(value))
