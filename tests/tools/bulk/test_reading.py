import codecs
from decimal import Decimal

import pytest

from gateway.tools.bulk.columns import Columns
from gateway.tools.bulk.keys import idempotency_key
from gateway.tools.bulk.results import explanations
from gateway.tools.bulk.rows import read_entries
from gateway.tools.bulk.spreadsheet.damage import survives_saving
from gateway.tools.bulk.spreadsheet.numbers import read_amount
from gateway.tools.bulk.spreadsheet.tables import UnreadableTable, read_table

HEADER = "reference,variant,value,currency,customer_id,customer_name,customer_phone,country\n"
ROW = "prämie-1,v1,10.50,GBP,e-1,Zoë Test,+442079460000,GB\n"
CLEAN = HEADER + ROW


@pytest.fixture
def read(tmp_path):
    def read(content, *, encoding=None, ignored=()):
        path = tmp_path / "awards.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, heading="reference", encoding=encoding)
        columns = Columns(table, ignored)
        entries = read_entries(table, columns, None)
        faults = [f"row {e.row}, {text}" for e in entries for text in explanations(e, columns)]
        return faults or [entry.request for entry in entries]

    return read


SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace("10.50", "10,5"),
    "sep=": "sep=|\r\n" + CLEAN.replace(",", "|"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "title": "Awards; March,,,\nReference,\n\n" + CLEAN,
    "empty rows and columns": f",{HEADER[:-1]},,\n,,,\n\n,{ROW[:-1]},,\n , ,\n",
    "headings": HEADER.replace("customer_", " Customer - ").upper() + ROW,
    "currency format": CLEAN.replace("10.50", "£10.50").replace("GBP", "gbp"),
    "phone as typed": CLEAN.replace("+442079460000", "'+44 (0)20 7946-0000"),
    "decomposed accents": CLEAN.replace("ä", "a\u0308"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_however_it_was_saved_a_row_is_the_same_request(read, content):
    (request,) = read(content)
    assert [request] == read(CLEAN)
    assert (request.reference, str(request.items[0].value)) == ("prämie-1", "10.50 GBP")
    assert (request.customer.phone, request.recipient.country) == ("+442079460000", "GB")


def test_a_code_page_is_named_and_never_guessed(read):
    with pytest.raises(UnreadableTable, match=r"line 2 .* --encoding"):
        read(CLEAN.encode("cp1252"))
    assert read(CLEAN.encode("cp1252"), encoding="cp1252") == read(CLEAN)
    assert read(CLEAN, encoding="cp1252") == read(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04....", "workbook"),
        ("", "no header"),
        (ROW + CLEAN, "row 1 looks like data"),
        (CLEAN + 'a,"b\n' + ROW, "row 3 has a quotation mark"),
        (CLEAN.replace("10.50", "10,50"), "row 2 has text in column I"),
        (CLEAN.replace("value", "valu"), "did you mean value"),
        (CLEAN.replace("value", "Country"), "given twice"),
        ("reference,reward\na,b", "customer_id column is required"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, content, message):
    with pytest.raises(UnreadableTable, match=message):
        read(content)


def test_a_column_is_left_out_only_when_named(read):
    assert read(f"Cost centre,,{HEADER}77,x,{ROW}", ignored=["cost-centre", "B"]) == read(CLEAN)


def test_points_and_metadata_have_columns(read):
    (request,) = read(f"Points,Metadata: cost.amount,{HEADER}700,North,{ROW}")
    assert (request.items[0].points, request.metadata) == (700, {"cost.amount": "North"})
    (fault,) = read(f"metadata:cost centre,{HEADER}North,{ROW}")
    assert "metadata:cost centre" in fault


def test_options_and_addresses_have_columns(read):
    (request,) = read(f"Option: no.1,Address Line 1,{HEADER}red,1 Sample Street,{ROW}")
    assert request.items[0].options == {"no.1": "red"}
    assert (request.recipient.address.line1, request.recipient.destination) == (
        "1 Sample Street",
        "GB",
    )


@pytest.mark.parametrize(
    ("cell", "saved_as", "fault"),
    [
        ("10.50", '"1,000"', "value: 1,000 could be 1 or 1000; say which with --decimal-mark"),
        ("10.50", "€10", "value: has a € sign"),
        ("10.50", "-10", "value: must be a number"),
        ("GBP", "", "currency: is required"),
        ("prämie-1", "", "reference: is required"),
        ("prämie-1", "0042", "reference: a spreadsheet may save"),
        ("prämie-1", "pr?mie-1", "reference: has a ?"),
        ("prämie-1", "prÃ¤mie-1", "reference: has letters garbled"),
        ("e-1,Z", "1.23457E+15,Z", "customer_id: was shortened"),
        ("Zoë Test", "#N/A", "customer_name: holds the formula error"),
        ("+44", "44", "customer_phone: may have lost"),
        (",GB\n", ",Narnia\n", "country: must be"),
    ],
)
def test_a_bad_cell_is_named_by_row_and_column(read, cell, saved_as, fault):
    (found,) = read("Awards\n\n" + HEADER + ROW.replace(cell, saved_as))
    assert found.startswith(f"row 4, column {fault}")


def test_a_row_of_totals_is_named_as_no_order(read):
    (found,) = read(CLEAN + "Total,,10.50\n")
    assert found == "row 3, names no reward or variant; fill one in, or remove a total or a note"


def test_references_that_differ_only_in_case_are_one(read):
    assert read(CLEAN + ROW.upper()) == [
        "row 3, column reference: is also in row 2; give each row its own"
    ]


@pytest.mark.parametrize(
    ("text", "mark", "amount"),
    [
        ("1.234,50", None, "1234.5"),
        ("1,234.50", None, "1234.5"),
        ("1\u202f234,5 €", None, "1234.5"),
        ("1'234.50", None, "1234.5"),
        ("1,00,000", None, "100000"),
        ("EUR 10", None, "10"),
        ("1,000", "point", "1000"),
        ("1,000", "comma", "1"),
    ],
)
def test_amounts_are_read_in_any_locale(text, mark, amount):
    assert read_amount(text, "EUR", mark) == Decimal(amount)


def test_a_number_that_contradicts_the_decimal_mark_is_refused():
    with pytest.raises(ValueError, match="decimal point"):
        read_amount("10,50", "EUR", "point")


def test_only_references_that_a_spreadsheet_leaves_alone_are_taken():
    changed = ["007", "123456789012", "1E5", "1.10", "3-4", "2026-03-01", "MAR1", "1-Okt", "10:30"]
    changed += ["9 am", "5%", "(12)", "TRUE", "=A1", "-abc", "１２", "3月1日", "2026-03-01T09:30"]
    kept = ["1041", "award-0042", "e-17", "A1", "12a", "march-award-1", "賞-1", "جائزة-٣", "May"]
    assert [reference for reference in changed + kept if survives_saving(reference)] == kept


def test_the_key_is_the_batch_and_the_reference_and_never_changes():
    released = "bulk-63b198e8406b1e44fba413cd7d429c4c77aa5abe13ebfafb568ec334288e51cf"
    assert idempotency_key("March", "賞-1") == released
    assert idempotency_key(" march", "賞-１\u200e") == idempotency_key("March", "賞-1")
    assert idempotency_key("a-b", "c") != idempotency_key("a", "b-c")
