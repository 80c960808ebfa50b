"""The results file. It is a report only: the gateway is what remembers a batch."""

import csv
import io
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC
from decimal import Decimal
from itertools import chain, count
from pathlib import Path
from typing import BinaryIO

from gateway.lib.csv_cells import safe_cell
from gateway.lib.folding import identity
from gateway.lib.workbooks import write_workbook
from gateway.tools.bulk.batch import Batch
from gateway.tools.bulk.columns import Columns
from gateway.tools.bulk.entries import BatchEntry, RowOutcome
from gateway.tools.bulk.spreadsheet.formats import Format
from gateway.tools.bulk.spreadsheet.ods_writer import write_ods
from gateway.tools.bulk.spreadsheet.sheets import UnreadableTable
from gateway.tools.bulk.spreadsheet.tables import read_table
from schemas.holds import ApprovalDecision, HoldReason
from schemas.lifecycle import Status

# An earlier release wrote only these columns.
_FIRST_COLUMNS = [
    "row",
    "reference",
    "outcome",
    "order_id",
    "status",
    "total",
    "currency",
    "detail",
]
HEADER = [*_FIRST_COLUMNS, "programme", "batch"]

_WORKBOOK_WRITERS = {".xlsx": write_workbook, ".ods": write_ods}


class CannotWrite(Exception):
    pass


class ResultsFile:
    """The file that reports each row's outcome, in the format that its name says.

    `entries` must have been checked. Raises CannotWrite.
    """

    def __init__(
        self,
        path: Path,
        batch: Batch,
        entries: Sequence[BatchEntry],
        columns: Columns,
        *,
        delimiter: str | None,
    ) -> None:
        if reason := _reason_to_keep(path, batch, entries):
            raise CannotWrite(f"{path} {reason}. Name another with --results.")
        self.path = path
        self._batch = batch
        self._entries = entries
        self._columns = columns
        # The delimiter and decimal mark follow the order list, so the same spreadsheet opens both.
        self._delimiter, self._decimal_mark = (";", ",") if delimiter == ";" else (",", ".")

    def write(self, *, sending: bool = False) -> None:
        """Replaces the file whole. While `sending`, any row may be sent before the next write."""
        rows = (self._cells(entry, sending) for entry in self._entries)
        try:
            with tempfile.TemporaryDirectory(prefix=".results-", dir=self.path.parent) as folder:
                temporary = Path(folder, "results")
                with temporary.open("wb") as file:
                    if writer := _WORKBOOK_WRITERS.get(self.path.suffix.lower()):
                        writer(file, "Results", HEADER, rows)
                    else:
                        self._write_csv(file, rows)
                temporary.replace(self.path)
        except OSError as error:
            fix = "Close it, or name another with --results."
            raise CannotWrite(f"Cannot write {self.path}: {error.strerror}. {fix}") from None

    def _cells(self, entry: BatchEntry, sending: bool) -> list[object]:
        total, waiting = entry.total, entry.outcome is RowOutcome.NOT_SENT
        return [
            entry.row,
            entry.reference or None,
            str(RowOutcome.UNKNOWN if sending and waiting else entry.outcome),
            entry.order_id,
            entry.status and str(entry.status),
            total and total.amount,
            total and total.currency,
            " | ".join(explanations(entry, self._columns)) or None,
            self._batch.programme,
            self._batch.name,
        ]

    def _write_csv(self, file: BinaryIO, rows: Iterable[list[object]]) -> None:
        # Without the byte-order mark, Excel takes UTF-8 for the local code page.
        with io.TextIOWrapper(file, encoding="utf-8-sig", newline="") as text:
            lines = (map(self._csv_cell, row) for row in rows)
            csv.writer(text, delimiter=self._delimiter).writerows([HEADER, *lines])

    def _csv_cell(self, value: object) -> str:
        if isinstance(value, Decimal):
            return str(value).replace(".", self._decimal_mark)
        return "" if value is None else safe_cell(str(value))


def results_path_for(
    file: Path, format: Format, batch: Batch, entries: Sequence[BatchEntry]
) -> Path:
    """A path beside the order list. It includes the batch's name if another file is in the way."""
    name = re.sub(r"\W+", "-", identity(batch.name))[:40].strip("-") or "batch"
    infixes = chain(["", f".{name}"], (f".{name}-{number}" for number in count(2)))
    paths = (file.with_suffix(f"{infix}.results.{format}") for infix in infixes)
    return next(path for path in paths if not _reason_to_keep(path, batch, entries))


def explanations(entry: BatchEntry, columns: Columns) -> Iterator[str]:
    if hold := _hold_in_words(entry):
        yield hold
    for fault in entry.faults:
        heading = columns.heading_of(fault.field)
        yield f"column {heading}: {fault.message}" if heading else fault.message


def _hold_in_words(entry: BatchEntry) -> str | None:
    if entry.hold is None or entry.outcome not in (RowOutcome.PLACED, RowOutcome.ALREADY_PLACED):
        return None
    hold, waits = entry.hold, []
    if entry.status is Status.CANCELLED and not hold.released_at:
        decision = hold.approval and hold.approval.decision
        refused = decision in (ApprovalDecision.REJECTED, ApprovalDecision.EXPIRED)
        return f"was never sent: {f'approval {decision}' if refused else 'cancelled while held'}"
    if entry.status is not Status.HELD:
        return None
    if HoldReason.APPROVAL in hold.reasons:
        waits.append("for approval")
    if HoldReason.RESTORED in hold.reasons:
        waits.append("for an operator's word after a restore")
    if hold.until:
        zone = entry.send_at.tzinfo if entry.send_at else UTC
        waits.append(f"until {hold.until.astimezone(zone):%Y-%m-%d %H:%M %Z}")
    return f"is held {' and '.join(waits)}".strip()


def _reason_to_keep(path: Path, batch: Batch, entries: Sequence[BatchEntry]) -> str | None:
    """Why the file at `path` must not be replaced. None if it is absent, or is this batch's."""
    if not os.path.exists(path):
        return None
    try:
        table = read_table(path, heading="outcome") if path.is_file() else None
    except UnreadableTable:
        table = None
    if table is None or table.header not in (HEADER, _FIRST_COLUMNS):
        return "is not a results file"
    rows = [dict(zip(table.header, row.cells, strict=True)) for row in table.rows]
    ours = {entry.order_id for entry in entries}
    if any(row["order_id"] in ours for row in rows):
        return None
    if table.header == HEADER:
        names = {(batch.programme, identity(name)) for name in (batch.name, safe_cell(batch.name))}
        is_ours = all((row["programme"], identity(row["batch"])) in names for row in rows)
    else:  # the old format names no batch, so keep the file if it shows anything sent
        is_ours = not any(row["order_id"] or row["outcome"] == RowOutcome.UNKNOWN for row in rows)
    return None if is_ours else "holds the results of another batch"
