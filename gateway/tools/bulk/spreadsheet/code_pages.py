"""How a file that is not Unicode would read in each likely code page. A person chooses."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from gateway.tools.bulk.spreadsheet.sheets import UnreadableTable
from schemas.text import escaped

# The commonest first.
CODE_PAGES = {
    "cp1252": "Western Europe",
    "cp1250": "Central Europe",
    "cp932": "Japanese",
    "cp1251": "Cyrillic",
    "mac_roman": "Western Europe, Mac",
    "cp850": "Western Europe, DOS",
    "gbk": "Simplified Chinese",
    "cp950": "Traditional Chinese",
    "cp949": "Korean",
    "cp1254": "Turkish",
    "cp1253": "Greek",
    "cp1257": "Baltic",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp874": "Thai",
}
_MOST_READINGS, _MOST_SAMPLES, _SAMPLE_LENGTH = 6, 4, 30
_JAPANESE = {"HIRAGANA": "CJK", "KATAKANA": "CJK", "KATAKANA-HIRAGANA": "CJK"}


class Reading(NamedTuple):
    encoding: str
    samples: list[str]

    def __str__(self) -> str:
        name = f"{self.encoding} ({CODE_PAGES[self.encoding]})"
        return f"{name:<32} {escaped(', '.join(self.samples))}"


class UnknownCodePage(UnreadableTable):
    def __init__(self, trouble: str, readings: list[Reading]) -> None:
        fix = "or name its code page with --encoding"
        shown = "".join(f"\n  {reading}" for reading in readings)
        super().__init__(f"{trouble}, {fix}{'. It would read:' * bool(readings)}{shown}")
        self.readings = readings


def likely_readings(data: bytes) -> list[Reading]:
    """The file's possible texts, likeliest first.

    Each is given once, by its commonest code page.
    """
    if b"\0" in data.rstrip(b"\0"):  # damaged UTF-16, or no text at all
        return []
    lines = b"\n".join(line for line in data.splitlines() if not line.isascii())
    readings: dict[int, Reading] = {}
    for encoding in CODE_PAGES:
        try:
            text = lines.decode(encoding)
        except UnicodeDecodeError:
            continue
        readings.setdefault(hash(text), Reading(encoding, _samples(text)))
    return sorted(readings.values(), key=lambda each: _oddness(each.samples))[:_MOST_READINGS]


def _samples(text: str) -> list[str]:
    """Sample cells, each showing a letter beyond ASCII that the earlier samples lack."""
    samples: list[str] = []
    seen = set(map(chr, range(128)))
    for cell in re.finditer(r'[^,;\t|"\n]+', text):
        if new := next((at for at, c in enumerate(cell[0], 1) if c not in seen), 0):
            start = max(0, new + 5 - _SAMPLE_LENGTH)
            samples.append(cell[0][start : start + _SAMPLE_LENGTH].strip())
            seen.update(samples[-1])
            if len(samples) == _MOST_SAMPLES:
                break
    return samples


def _oddness(samples: Iterable[str]) -> int:
    """Counts what names seldom have: symbols, mixed alphabets, and a capital inside a word."""
    text, count = " ".join(samples), 0
    for before, letter in pairwise(f" {text}"):
        if not (letter.isascii() or letter.isalpha() or letter in "£€’–\xa0\u3000"):
            count += 1
        elif before.isalpha() and letter.isalpha() and not (before + letter).isascii():
            count += _alphabet(before) != _alphabet(letter) or _alphabet(letter) == "HALFWIDTH"
            count += before.islower() and letter.isupper()
    return count + sum(map(len, re.findall(r"[À-ɏ]{4,}", text)))


def _alphabet(letter: str) -> str:
    name = unicodedata.name(letter, "").partition(" ")[0]
    return _JAPANESE.get(name, name)
