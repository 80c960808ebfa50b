"""The results file. It is a report only: the gateway is what remembers a batch."""

import csv
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from gateway.lib.csv_cells import safe_cell
from gateway.tools.bulk.columns import Columns
from gateway.tools.bulk.entries import BatchEntry, RowOutcome
from gateway.tools.bulk.spreadsheet.tables import UnreadableTable, read_table

HEADER = ["row", "reference", "outcome", "order_id", "status", "total", "currency", "detail"]


class CannotWrite(Exception):
    pass


class ResultsFile:
    """Written as the order list was, so that the same spreadsheet opens it. Raises CannotWrite."""

    def __init__(self, path: Path, columns: Columns, *, delimiter: str) -> None:
        if os.path.exists(path) and not _holds_results(path):
            raise CannotWrite(f"{path} is not a results file. Name another with --results.")
        self.path = path
        self._columns = columns
        self._delimiter, self._decimal_mark = (";", ",") if delimiter == ";" else (",", ".")

    def write(self, entries: Sequence[BatchEntry], *, sending: bool = False) -> None:
        """Replaces the file whole. While `sending`, any row may be sent before the next write."""
        try:
            with tempfile.TemporaryDirectory(prefix=".results-", dir=self.path.parent) as folder:
                temporary = Path(folder, "results")
                # Without the byte-order mark, Excel takes UTF-8 for the local code page.
                with temporary.open("w", encoding="utf-8-sig", newline="") as file:
                    rows = (self._cells(entry, sending) for entry in entries)
                    csv.writer(file, delimiter=self._delimiter).writerows([HEADER, *rows])
                temporary.replace(self.path)
        except OSError as error:
            fix = "Close it, or name another with --results."
            raise CannotWrite(f"Cannot write {self.path}: {error.strerror}. {fix}") from None

    def _cells(self, entry: BatchEntry, sending: bool) -> list[str]:
        total, waiting = entry.total, entry.outcome is RowOutcome.NOT_SENT
        cells = [
            str(entry.row),
            entry.reference,
            RowOutcome.UNKNOWN if sending and waiting else entry.outcome,
            entry.order_id or "",
            entry.status or "",
            str(total.amount).replace(".", self._decimal_mark) if total else "",
            total.currency if total else "",
            " | ".join(explanations(entry, self._columns)),
        ]
        return list(map(safe_cell, cells))


def explanations(entry: BatchEntry, columns: Columns) -> Iterator[str]:
    for fault in entry.faults:
        heading = columns.heading_of(fault.field)
        yield f"column {heading}: {fault.message}" if heading else fault.message


def _holds_results(path: Path) -> bool:
    try:
        return path.is_file() and read_table(path, heading="outcome").header == HEADER
    except UnreadableTable:
        return False
