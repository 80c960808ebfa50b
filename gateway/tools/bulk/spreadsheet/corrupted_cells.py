"""What opening a CSV file in a spreadsheet and saving it again does to text."""

import re
import unicodedata

from gateway.tools.bulk.spreadsheet.sheets import FaultyCell
from schemas.places import fold

_SHORTENED_NUMBER = re.compile(r"[0-9]([.,][0-9]+)?E\+[0-9]{2,3}")
_FORMULA_ERROR = re.compile(r"#(N/A|NV|DIV/0!|[A-ZÀ-Ü¡¿]{3,10}[!?]|#{2,})|Err:5[0-9]{2}")
# ftfy lets these pass, as in Ã…sa, ÅŸahin and Nguyá»…n: it sees too little to be sure.
_ONE_GARBLED_LETTER = re.compile(r"(?:[ÃÅ]|á[º»])[…ŸŽžŠšŒœ][a-z]")
# A real question mark ends a word. A lost letter's starts a word, is inside a word that is no URL,
# or is the cell's whole text.
_STRAY_QUESTION_MARK = re.compile(r"(?:^|\s)\?+\w|(?:^|\s)\w+\?+[a-z]|^[\W\d]*\?\?[\W\d]*$")

# From twelve digits on, a number is saved as 1.23457E+11.
_SAFE_NUMBER = re.compile(r"0|[1-9][0-9]{0,10}")
_EXPONENT_OR_TIME = re.compile(r"[\d.,]+e[+-]?\d+|[\d:.]+( [ap]| ?[ap]m)|[\d-]+t[\d:.]+z?")
# In English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = """
january february march april may june july august september october november december
januar februar marz mrz mai juni juli oktober dezember janvier fevrier mars avril juin juillet
aout septembre octobre novembre decembre enero febrero marzo abril mayo junio julio agosto
septiembre octubre noviembre diciembre gennaio febbraio aprile maggio giugno luglio settembre
ottobre dicembre januari februari maart mrt mei augustus janeiro fevereiro marco maio junho julho
setembro outubro novembro dezembro
"""
_DATE_WORDS = {month[:end] for month in _MONTHS.split() for end in range(3, len(month) + 1)}
_DATE_WORDS |= set("年月日")
_TRUTH_WORDS = {"true", "false", "wahr", "falsch", "vrai", "faux", "verdadero", "falso", "vero"}


def damage_in(cell: str, *, prose: bool = False) -> str | None:
    """What has already happened to a cell, and the fix. Only `prose` may ask a question."""
    if isinstance(cell, FaultyCell):
        return cell.fault
    if _SHORTENED_NUMBER.fullmatch(cell):
        return f"was shortened to {cell} by a spreadsheet; format the column as text and retype it"
    if _FORMULA_ERROR.fullmatch(cell):
        return f"holds the formula error {cell[:20]}"
    if "\ufffd" in cell or _is_misread_utf8(cell):
        return "has letters garbled by a wrong encoding; import the original file as UTF-8"
    if "?" in cell and (not prose or _STRAY_QUESTION_MARK.search(cell[:2000])):
        return (
            "has a ?, which is how a code page saves a letter it lacks; "
            "save the original as a workbook or as CSV UTF-8"
        )
    return None


def survives_saving(cell: str) -> bool:
    """False for text that would come back as a number, a date, a time or a formula's result."""
    if _SAFE_NUMBER.fullmatch(cell):
        return True
    text = fold(unicodedata.normalize("NFKC", cell))
    words = set(re.findall(r"[^\W\d_]+", text))
    is_date = words <= _DATE_WORDS and any(map(str.isdigit, text))
    return not (
        not words
        or is_date
        or text in _TRUTH_WORDS
        or text[0] in "=+-@'"
        or _EXPONENT_OR_TIME.fullmatch(text)
    )


def _is_misread_utf8(cell: str) -> bool:
    if cell.isascii():
        return False
    from ftfy import fix_encoding  # slow to import, and most lists never need it

    return fix_encoding(cell) != cell or bool(_ONE_GARBLED_LETTER.search(cell))
