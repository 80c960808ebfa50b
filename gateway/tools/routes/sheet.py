"""The sheet of candidates: written for a person to mark, and read back."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gateway.lib.csv_cells import unmarked
from gateway.lib.csv_files import csv_file
from gateway.lib.workbooks import write_workbook
from gateway.tools.bulk.spreadsheet.formats import Format
from gateway.tools.bulk.spreadsheet.ods_writer import write_ods
from gateway.tools.bulk.spreadsheet.sheets import FaultyCell, UnreadableTable
from gateway.tools.bulk.spreadsheet.tables import read_table, spelling
from gateway.tools.plan.products import places_of
from gateway.tools.routes.candidates import Side, Suggestion
from schemas.reading import Fault, Invalid

_COMPARED = ("name", "face_value", "cost", "countries", "handover")
HEADER = (
    *("reward", "rank", "sku", "use", "score", "matched_by"),
    *(f"{side}_{column}" for column in _COMPARED for side in ("old", "new")),
    *("note", "programme", "provider"),
)
_NEEDED = ("reward", "sku", "use", "programme", "provider")


class Use(StrEnum):
    FIRST = "first"
    FALLBACK = "fallback"


_USES = {"first": Use.FIRST, "firstchoice": Use.FIRST, "fallback": Use.FALLBACK, "no": None}


class Mark(NamedTuple):
    """A row that a person chose."""

    row: int
    use: Use
    reward: str
    sku: str
    programme: str
    provider: str
    # The name that the person saw beside the SKU, if any.
    name: str


def write_sheet(
    file: BinaryIO, format: Format, suggestions: Iterable[Suggestion], programme: str, provider: str
) -> None:
    shared = {"programme": programme, "provider": provider}
    rows = [
        [(row | shared).get(column) for column in HEADER]
        for suggestion in suggestions
        for row in _rows(suggestion)
    ]
    if format is Format.CSV:
        file.write(csv_file(HEADER, rows))
    else:
        (write_ods if format is Format.ODS else write_workbook)(file, "Routes", HEADER, rows)


def _rows(suggestion: Suggestion) -> Iterator[dict[str, object]]:
    old: dict[str, object] = {"reward": suggestion.reward, "old_name": suggestion.name}
    caveats = []
    if suggestion.current:
        old |= _cells("old", suggestion.current)
    else:
        caveats.append("the old product is not in the catalogue, so check the face value")
    if not suggestion.candidates:
        yield old | {"note": "nothing is near: no product of this face value has a similar name"}
    for rank, (side, match, notes) in enumerate(suggestion.candidates, 1):
        yield {
            **old,
            **_cells("new", side),
            "rank": rank,
            "sku": side.product.sku,
            "score": round(100 * match.score),
            "matched_by": match.evidence.name.lower(),
            "note": "; ".join([*([] if match.is_near else ["not near"]), *caveats, *notes]) or None,
        }


def _cells(prefix: str, side: Side) -> dict[str, object]:
    product, costs = side.product, sorted(side.costs, key=lambda cost: cost.amount)
    values = (
        product.name,
        str(product.face_value or ""),
        " to ".join(dict.fromkeys(map(str, costs[:1] + costs[-1:]))),
        places_of(product),
        str(side.handover),
    )
    return {f"{prefix}_{name}": x or None for name, x in zip(_COMPARED, values, strict=True)}


def read_marks(path: Path, *, encoding: str | None, sheet: str | None) -> list[Mark]:
    """The marked rows, hidden or not. Raises UnreadableTable, or Invalid with every bad row."""
    table = read_table(path, heading="reward", encoding=encoding, sheet=sheet)
    headings = list(map(spelling, table.header))
    for column in _NEEDED:
        if (count := headings.count(column)) != 1:
            raise UnreadableTable(f"it needs one column `{column}`, and has {count}")
    marks, faults = [], []
    for row in table.rows:
        cells = dict(zip(headings, row.cells, strict=True))
        try:
            if mark := _mark(row.number, cells, is_csv=table.format is Format.CSV):
                marks.append(mark)
        except ValueError as error:
            faults.append(Fault(f"row {row.number}", str(error)))
    if faults:
        raise Invalid(*faults)
    return marks


def _mark(number: int, cells: dict[str, str], *, is_csv: bool) -> Mark | None:
    if not cells["use"]:
        return None
    for column in _NEEDED:
        if isinstance(cell := cells[column], FaultyCell):
            raise ValueError(f"`{column}` {cell.fault}")
    if (written := spelling(cells["use"])) not in _USES:
        raise ValueError("`use` must be first, fallback, no or empty")
    if (use := _USES[written]) is None:
        return None
    if empty := [column for column in _NEEDED if not cells[column]]:
        raise ValueError(f"`{empty[0]}` is empty; fill it in, or empty `use`")
    texts = (cells.get(each, "") for each in ("reward", "sku", "programme", "provider", "newname"))
    return Mark(number, use, *map(unmarked if is_csv else str, texts))
