"""The columns of an order list, and where each goes in an order."""

import re
from collections.abc import Collection, Mapping

from gateway.tools.bulk.spreadsheet.sheets import UnreadableTable
from gateway.tools.bulk.spreadsheet.tables import Spreadsheet, spelling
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
    # These two are joined to make the customer's name.
    "first_name": "customer.first_name",
    "last_name": "customer.last_name",
    "customer_email": "customer.email",
    "customer_phone": "customer.phone",
    "recipient_id": "recipient.id",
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
    "send_at": "send_at",
}

# Only headings with one meaning: `ID`, `Date`, `Notes` and `Total` have several.
_COMMON = {
    "reference": "ref, ref no, reference no, reference number, award ref, award reference, "
    "award id, order ref, order reference",
    "reward": "reward name, reward id, gift",
    "variant": "variant id, sku, product sku",
    "quantity": "qty",
    "value": "amount, face value",
    "currency": "currency code",
    "message": "gift message, personal message",
    "customer_id": "employee id, employee no, employee number, staff id, member id",
    "customer_name": "name, full name, employee name, staff name, member name",
    "first_name": "given name, forename",
    "last_name": "family name, surname",
    "customer_email": "email, email address, employee email, work email",
    "customer_phone": "phone, phone number, telephone, tel, mobile, mobile number, mobile phone",
    "recipient_email": "recipient email address",
    "line1": "address 1, street, street address",
    "line2": "address 2",
    "city": "town, town/city, city/town",
    "region": "state, province, county, state/province",
    "postcode": "zip, zip code, postal code, zip/postal code",
    "country": "country code",
    "send_at": "send on, send date",
}

_OWN = {spelling(name): field for name, field in FIELDS.items()} | {
    spelling(prefix + name): field
    for name, field in FIELDS.items()
    if field.startswith("recipient.address.")
    for prefix in ("recipient", "address", "recipient address")
}
_BY_SPELLING = _OWN | {
    spelling(heading): FIELDS[name]
    for name, headings in _COMMON.items()
    for heading in headings.split(", ")
}
_NAMED = re.compile(r"(option|metadata)[\s:_.-]+(.+)", re.IGNORECASE)


class Columns:
    """Which column of a table gives each field of an order.

    Raises UnreadableTable for a column that would be dropped without a word.

    `mapped` gives the field for a heading, or for the letter of a column that has none.
    """

    def __init__(
        self, table: Spreadsheet, ignored: Collection[str], mapped: Mapping[str, str]
    ) -> None:
        self._headings = [
            h or letter for h, letter in zip(table.header, table.letters, strict=True)
        ]
        self.positions: dict[str, int] = {}
        # Columns that were recognised by a common heading, each with our own name for it.
        self.assumed: dict[str, str] = {}
        skipped = set(map(spelling, ignored))
        given = {spelling(heading): field for heading, field in mapped.items()}
        faults = [
            f"--column names {heading!r}, which is not a heading here"
            for heading in mapped
            if spelling(heading) not in map(spelling, self._headings)
        ]
        for at, heading in enumerate(self._headings):
            if (spelt := spelling(heading)) in skipped:
                continue
            if (field := given.get(spelt) or field_of(table.header[at])) is None:
                faults.append(_unknown(table, at))
            elif (first := self.positions.setdefault(field, at)) != at:
                faults.append(
                    f"{_name_of(field)} is given twice, as {self._headings[first][:60]!r} and "
                    f"{heading[:60]!r}; keep one, or use --column or --ignore-column"
                )
            elif spelt in _BY_SPELLING.keys() - _OWN.keys() - given.keys():
                self.assumed[heading] = _name_of(field)
        if faults := faults or self._missing():
            raise UnreadableTable("\n  ".join(faults[:20]))

    def heading_of(self, field: str) -> str:
        """The heading of the column that a fault's field came from, as the file spells it."""
        field = field.replace("recipient.country", FIELDS["country"])
        field = {"recipient.address": FIELDS["line1"], "items[0]": ""}.get(field, field)
        field = f"{field}.amount" if f"{field}.amount" in FIELDS.values() else field
        # A recipient's details default to the customer's, and a reward stands for a variant.
        stand_in = field.replace("recipient.", "customer.").replace(".variant", ".reward")
        if field == FIELDS["recipient_id"]:  # a recipient's id does not default to the customer's
            stand_in = field
        for candidate in (field, stand_in, stand_in.replace(".name", ".last_name")):
            if candidate in self.positions:
                return self._headings[self.positions[candidate]]
        return _name_of(field)

    def _missing(self) -> list[str]:
        has = {name for name, field in FIELDS.items() if field in self.positions}
        if name_parts := has & {"first_name", "last_name"}:
            if "customer_name" in has or len(name_parts) == 1:
                return ["give either customer_name, or both first_name and last_name"]
            has.add("customer_name")
        needed = ["reference", "reward or variant", "customer_id", "customer_name", "country"]
        return [
            f"a {names} column is required"
            for names in needed
            if has.isdisjoint(names.split(" or "))
        ]


def field_of(heading: str) -> str | None:
    if named := _NAMED.fullmatch(heading):
        return (OPTIONS if named[1].lower() == "option" else METADATA) + named[2]
    return _BY_SPELLING.get(spelling(heading))


def reference_headings(mapped: Mapping[str, str]) -> list[str]:
    """The header is the row that has one of these."""
    known = (*_BY_SPELLING.items(), *mapped.items())
    return [heading for heading, field in known if field == FIELDS["reference"]]


def _name_of(field: str) -> str:
    known = (name for name, each in FIELDS.items() if each == field)
    return next(known, field.replace(OPTIONS, "option:").replace(METADATA, "metadata:"))


def _unknown(table: Spreadsheet, at: int) -> str:
    heading, letter = table.header[at][:60], table.letters[at]
    options = f'--column "{heading or letter}=NAME" or --ignore-column "{heading or letter}"'
    if heading:
        return f"column {heading!r} is not known ({suggestion(heading, FIELDS)}); or pass {options}"
    row = next(row for row in table.rows if row.cells[at])
    fix = f"quote any cell that holds {table.delimiter!r}" if table.delimiter else "clear it"
    return (
        f"row {row.number} has text in column {letter}, which has no heading; {fix}, "
        f"name the column, or pass {options}"
    )
