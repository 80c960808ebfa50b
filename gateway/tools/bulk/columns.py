"""The columns of an order list, and where each goes in an order."""

import re
from collections.abc import Collection

from gateway.tools.bulk.spreadsheet.tables import (
    Spreadsheet,
    UnreadableTable,
    column_letter,
    spelling,
)
from schemas.reading import suggestion

OPTIONS, METADATA = "items[0].options.", "metadata."

FIELDS = {
    "reference": "reference",
    "reward": "items[0].reward",
    "variant": "items[0].variant",
    "quantity": "items[0].quantity",
    "value": "items[0].value.amount",
    "currency": "items[0].value.currency",
    "message": "items[0].message",
    "points": "items[0].points",
    "customer_id": "customer.id",
    "customer_name": "customer.name",
    "customer_email": "customer.email",
    "customer_phone": "customer.phone",
    "recipient_name": "recipient.name",
    "recipient_email": "recipient.email",
    "recipient_phone": "recipient.phone",
    "recipient_age": "recipient.age",
    "company": "recipient.address.company",
    "line1": "recipient.address.line1",
    "line2": "recipient.address.line2",
    "city": "recipient.address.city",
    "region": "recipient.address.region",
    "postcode": "recipient.address.postcode",
    "country": "recipient.address.country",
    "max_total": "max_total.amount",
    "max_total_currency": "max_total.currency",
}

_BY_SPELLING = {spelling(name): field for name, field in FIELDS.items()} | {
    spelling(prefix + name): field
    for name, field in FIELDS.items()
    if field.startswith("recipient.address.")
    for prefix in ("recipient", "address", "recipient address")
}
_NAMED = re.compile(r"(option|metadata)[\s:_.-]+(.+)", re.IGNORECASE)


class Columns:
    """Raises UnreadableTable for a column that would be dropped without a word."""

    def __init__(self, table: Spreadsheet, ignored: Collection[str]) -> None:
        self._header = table.header
        self.positions: dict[str, int] = {}
        skipped, faults = set(map(spelling, ignored)), []
        for at, heading in enumerate(table.header):
            name = heading or column_letter(at)
            if spelling(name) in skipped:
                continue
            ignore = f'--ignore-column "{name[:60]}"'
            if not heading:
                if row := next((row for row in table.rows if row.cells[at]), None):
                    faults.append(
                        f"row {row.number} has text in column {name}, which has no heading; quote "
                        f"any cell that holds {table.delimiter!r}, name the column or pass {ignore}"
                    )
            elif (field := _field_of(heading)) is None:
                fix = suggestion(heading, FIELDS)
                faults.append(f"column {heading[:60]!r} is not known ({fix}); or pass {ignore}")
            elif self.positions.setdefault(field, at) != at:
                faults.append(f"column {heading!r} is given twice; keep one")
        if not faults:
            faults = self._missing()
        if faults:
            raise UnreadableTable("\n  ".join(faults[:20]))

    def heading_of(self, field: str) -> str:
        """The column for a field that a fault names: as the file spells it, if it has it."""
        field = field.replace("recipient.country", FIELDS["country"])
        field = {"recipient.address": FIELDS["line1"], "items[0]": ""}.get(field, field)
        field = f"{field}.amount" if f"{field}.amount" in FIELDS.values() else field
        # A recipient's details default to the customer's, and a reward stands for a variant.
        stand_in = field.replace("recipient.", "customer.").replace(".variant", ".reward")
        for candidate in (field, stand_in):
            if candidate in self.positions:
                return self._header[self.positions[candidate]]
        known = (name for name, each in FIELDS.items() if each == field)
        return next(known, field.replace(OPTIONS, "option:").replace(METADATA, "metadata:"))

    def _missing(self) -> list[str]:
        needed = ["reference", "reward or variant", "customer_id", "customer_name", "country"]
        return [
            f"a {names} column is required"
            for names in needed
            if not any(FIELDS[name] in self.positions for name in names.split(" or "))
        ]


def _field_of(heading: str) -> str | None:
    if named := _NAMED.fullmatch(heading):
        return (OPTIONS if named[1].lower() == "option" else METADATA) + named[2]
    return _BY_SPELLING.get(spelling(heading))
