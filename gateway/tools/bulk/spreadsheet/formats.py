"""Tells a file's format by its content, whatever its name, and opens a workbook's sheets."""

import contextlib
import io
from collections.abc import Iterator
from enum import StrEnum
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from gateway.tools.bulk.spreadsheet import ods
from gateway.tools.bulk.spreadsheet.sheets import Sheet, UnreadableTable

MAX_UNPACKED_BYTES = 256 * 2**20

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AGAIN = "save it as .xlsx, .ods or CSV UTF-8"
_HAS_PASSWORD = "it has a password; save a copy without one"


class Format(StrEnum):
    CSV = "csv"
    XLSX = "xlsx"
    ODS = "ods"


def format_of(data: bytes) -> Format:
    if data.startswith(_COMPOUND_FILE):
        if "EncryptedPackage".encode("utf-16-le") in data:
            raise UnreadableTable(_HAS_PASSWORD)
        raise UnreadableTable(f"it is an old .xls workbook; {_SAVE_AGAIN}")
    if not data.startswith(_ZIP):
        return Format.CSV
    with refusing_damage(), ZipFile(io.BytesIO(data)) as archive:
        parts, names = archive.infolist(), archive.namelist()
        # zipfile unpacks no more than a part declares, but only with these two methods.
        if any(part.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for part in parts):
            raise UnreadableTable(f"it is packed as no workbook is; {_SAVE_AGAIN}")
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES // 2**20} MB"
            raise UnreadableTable(f"it unpacks to over {limit}; copy the list to a new workbook")
        if "META-INF/manifest.xml" in names:
            if b"encryption-data" in archive.read("META-INF/manifest.xml"):
                raise UnreadableTable(_HAS_PASSWORD)
            return Format.ODS
        if "[Content_Types].xml" in names and "xl/workbook.bin" not in names:
            return Format.XLSX
    raise UnreadableTable(f"it is not a kind of workbook that can be read; {_SAVE_AGAIN}")


def sheets_in(data: bytes, format: Format) -> Iterator[Sheet]:
    """A workbook's sheets. Read them inside `refusing_damage`."""
    if format is Format.XLSX:
        from gateway.tools.bulk.spreadsheet import xlsx  # openpyxl is slow to import

        yield from xlsx.sheets_in(io.BytesIO(data))
    else:
        with ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
            yield from ods.sheets_in(content)


@contextlib.contextmanager
def refusing_damage() -> Iterator[None]:
    try:
        yield
    except UnreadableTable:
        raise
    # Damage comes out of zipfile, the XML parser and openpyxl as almost any exception.
    except Exception as error:
        raise UnreadableTable(
            f"it is a damaged workbook ({type(error).__name__}); open it, and {_SAVE_AGAIN}"
        ) from error
