"""Text that a spreadsheet shows rather than runs."""

import re
import unicodedata

_STARTS_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
# A program that splits on semicolons or tabs ignores our quotes, and starts a cell after each.
_AFTER_SEPARATOR = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@])")


def safe_cell(text: str) -> str:
    """Puts an apostrophe before whatever could be read as the start of a formula."""
    text = _AFTER_SEPARATOR.sub("'", text)
    # Full-width signs start a formula too, in East Asian locales.
    return f"'{text}" if _STARTS_FORMULA.match(unicodedata.normalize("NFKC", text)) else text
