"""Bytes to text, for anything that a person saved or sent."""

import codecs

# The UTF-32 marks start with the UTF-16 ones, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode_text(data: bytes, declared: str | None = None) -> str:
    """Reads by the byte-order mark, else as `declared`, else as UTF-8. No code page is guessed.

    Raises ValueError, naming the line.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and declared in (None, "utf-16") and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    encoding = encoding or declared or "utf-8"
    try:
        # These are Python's own transforms, not character sets, and one is quadratic.
        if codecs.lookup(encoding).name in ("idna", "punycode") or "escape" in encoding.lower():
            raise LookupError(encoding)
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        name = encoding.removesuffix("-sig").upper()
        raise ValueError(f"line {line} is not valid {name}; save it as UTF-8") from None
    except (LookupError, ValueError):
        raise ValueError(f"the charset {encoding[:40]!r} is not known; use UTF-8") from None
