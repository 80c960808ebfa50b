import codecs
import tracemalloc
from decimal import Decimal

import pytest

from gateway.tools.bulk.keys import idempotency_key
from gateway.tools.bulk.spreadsheet.corrupted_cells import survives_saving
from gateway.tools.bulk.spreadsheet.numbers import read_amount
from gateway.tools.bulk.spreadsheet.sheets import UnreadableTable

HEADER = "reference,variant,value,currency,customer_id,customer_name,customer_phone,country\n"
ROW = "prämie-1,v1,10.50,GBP,e-1,Zoë Test,+442079460000,GB\n"
CLEAN = HEADER + ROW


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
    "no currency column": CLEAN.replace("currency,", "").replace("10.50,GBP", "£10.50"),
    "a code in the amount": CLEAN.replace("10.50,GBP", "10.50 gbp,"),
    "arithmetic's noise": CLEAN.replace("10.50", "10.499999999"),
    "a row of totals": CLEAN + "Total:,,£10.50\n",
    "common headings": "Ref,SKU,Amount,Currency,Employee ID,Name,Mobile,Country\n" + ROW,
    "first and last name": HEADER.replace("customer_name", "Surname,First name")
    + ROW.replace("Zoë Test", "Test,Zoë"),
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
        ("<html><table><tr><td>reference", "web page"),
        ("", "no header"),
        (ROW + CLEAN, "row 1 looks like data"),
        (CLEAN + 'a,"b\n' + ROW, "row 3 has a quotation mark"),
        (CLEAN.replace("10.50", "10,50"), "row 2 has text in column I"),
        (CLEAN.replace("value", "valu"), "did you mean value"),
        (CLEAN.replace("value", "Country"), "given twice"),
        (CLEAN.replace("value", "Name"), "customer_name is given twice, as 'Name' and"),
        (CLEAN.replace("customer_id", "ID"), "'ID' is not known"),
        (CLEAN.replace("customer_name", "Surname"), "both first_name and last_name"),
        (CLEAN.replace("reference", "Ticket"), "HEADING=reference"),
        ("reference,reward\na,b", "customer_id column is required"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, content, message):
    with pytest.raises(UnreadableTable, match=message):
        read(content)


def test_a_column_is_left_out_only_when_named(read):
    assert read(f"Cost centre,,{HEADER}77,x,{ROW}", ignore_column=["cost-centre", "B"]) == read(
        CLEAN
    )


def test_any_column_can_be_mapped(read):
    content = CLEAN.replace("reference", "Ticket").replace("customer_id", "Name")
    assert read(content, column=[("ticket", "reference"), ("Name", "customer.id")]) == read(CLEAN)
    with pytest.raises(UnreadableTable, match="--column names 'Staff no'"):
        read(CLEAN, column=[("Staff no", "customer.id")])


@pytest.mark.parametrize("zip_code", ["02138", '="02138"', '"=""02138"""', "'02138"])
def test_an_address_has_common_headings_and_keeps_its_zeros(read, zip_code):
    row = f"1 Test St,Testham,MA,{zip_code},{ROW.replace(',GB' + chr(10), ',US')}"
    (request,) = read(f"Address 1,Town,State,Zip,{HEADER}{row}")
    address = request.recipient.address
    assert (address.line1, address.region, address.postcode) == ("1 Test St", "MA", "02138")


@pytest.mark.parametrize("name", ["RENÉ’S COTTAGE", "Weiß\xa0Test", "SÃO JOÃO", "UMEÅ’S", "山田"])
def test_real_names_are_not_taken_for_garbled_ones(read, name):
    (request,) = read(CLEAN.replace("Zoë Test", name))
    assert request.customer.name.split() == name.split()


@pytest.mark.parametrize("name", ["Zoë", "Åsa", "Nguyễn", "Şahin", "Paweł", "O’Test", "山田"])
def test_utf8_that_was_opened_as_a_code_page_is_refused(read, name):
    (fault,) = read(CLEAN.replace("Zoë Test", name.encode().decode("cp1252", "replace")))
    assert "garbled" in fault


@pytest.mark.parametrize(
    ("column", "cell", "is_lost"),
    [
        ("recipient_name", "?? ??", True),
        ("recipient_name", "Pawe? Test", True),
        ("line1", "???1-2-3", True),
        ("message", "??????!", True),
        ("message", "Dzi?kujemy", True),
        ("message", "Ten years?? Really? See https://example.com/a?b=1", False),
    ],
)
def test_letters_that_a_code_page_lost_are_refused(read, column, cell, is_lost):
    (found,) = read(f"{column},{HEADER}{cell},{ROW}")
    assert str(found).startswith(f"row 2, column {column}: has a ?") == is_lost


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Zoë Müller", "cp1252"), ("Paweł Wąs", "cp1250"), ("山田 太郎", "cp932"), ("Иван", "cp1251")],
)
def test_the_likely_code_pages_are_shown_with_how_a_name_would_read(read, name, encoding):
    with pytest.raises(UnreadableTable) as refusal:
        read(CLEAN.replace("ä", "a").replace("Zoë Test", name).encode(encoding))
    likeliest = str(refusal.value).splitlines()[1:3]
    assert any(encoding in line and line.endswith(name) for line in likeliest), likeliest


def test_a_stray_far_cell_is_named_and_costs_no_memory(read):
    rows = "".join(ROW.replace("ä", "a").replace("-1,v", f"-{n},v") for n in range(600))
    content = HEADER + ROW[:-1] + "," * (16384 - 8) + "x\n" + rows
    tracemalloc.start()
    try:
        with pytest.raises(UnreadableTable, match="row 2 has text in column XFD"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20  # padding each row takes 75
    finally:
        tracemalloc.stop()
    assert len(read(content, ignore_column=["XFD"])) == 601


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
        ("10.50,GBP", "$10.50,", "value: has a $ sign, which several currencies use"),
        ("10.50", "10 USD", "value: has a USD sign"),
        ("GBP", "", "currency: is required"),
        ("prämie-1", "", "reference: is required"),
        ("prämie-1", "00.42", "reference: a spreadsheet may save"),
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


def test_a_row_that_is_no_order_and_does_not_say_total_is_named(read):
    (found,) = read(CLEAN + "award-2,,10.50\n")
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
    assert read_amount(text, "EUR", mark) == (Decimal(amount), "EUR")


@pytest.mark.parametrize(
    ("cell", "date_order", "in_utc"),
    [
        ("2027-03-01", None, "03-01 09:00"),
        ("2027-07-01", None, "07-01 08:00"),
        ("1 july 2027", None, "07-01 08:00"),
        ("1.7.2027", None, "07-01 08:00"),
        ("25/07/2027", None, "07-25 08:00"),
        ("01/07/2027", "dmy", "07-01 08:00"),
        ("7/1/2027 2:30 PM", "mdy", "07-01 13:30"),
        ("2027-07-01 00:00", None, "06-30 23:00"),
        ("2027-07-01T14:30+05:30", None, "07-01 09:00"),
    ],
)
def test_a_bare_date_is_that_morning_in_the_programmes_zone(read, cell, date_order, in_utc):
    (request,) = read(f"Send on,{HEADER}{cell},{ROW}", date_order=date_order)
    assert request.send_at.isoformat(" ") == f"2027-{in_utc}:00+00:00"


@pytest.mark.parametrize(
    ("cell", "date_order", "fault"),
    [
        ("01/07/2027", None, "could be 7 January or 1 July; say which with --date-order"),
        ("25/07/2027", "mdy", "must be a date"),
        ("1/7/27", "dmy", "must be a date"),
        ("46447", None, "must be a date"),
        ("2027-02-30", None, "must be a date"),
        ("2027-03-01 25:00", None, "must be a date"),
        ("0001-01-01T00:00+05:00", None, "has the year 1"),
    ],
)
def test_a_date_is_never_guessed(read, cell, date_order, fault):
    (found,) = read(f"send_at,{HEADER}{cell},{ROW}", date_order=date_order)
    assert fault in found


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
