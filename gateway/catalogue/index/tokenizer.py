"""Text as search sees it. A term of a query matches every word that starts with it."""

import re
import unicodedata

from schemas.places import fold

# Thai, Lao, Myanmar, Khmer, kana, Han and Hangul, where spaces do not mark where a word starts.
_UNSPACED = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u3400-\u9fff"
    "\uac00-\ud7af\uf900-\ufaff\U00020000-\U0003ffff]+)"
)
# Letters whose accent Unicode does not take apart, and the apostrophes that people type.
_PLAIN = {"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"} | dict.fromkeys("'’ʼ", "'")
# What tells バ from ハ and パ. Unlike an accent, it makes another letter.
_VOICING = re.compile("([\u3099\u309a])")
_SPACING_VOICING = {0x309B: 0x3099, 0x309C: 0x309A}
# Marks that say how to draw an emoji such as ❤️. Left in, they would count as a word.
_EMOJI_MARKS = re.compile("[\ufe0e\ufe0f\u20e3]")
_TO_KATAKANA = {code: code + 0x60 for code in range(0x3041, 0x3097)}
_TO_HIRAGANA = {katakana: hiragana for hiragana, katakana in _TO_KATAKANA.items()}

AND = "and"


class _Letters(dict[int, str]):
    """Keeps marks, which a regular expression's idea of a word drops from Indic scripts."""

    def __missing__(self, code: int) -> str:
        letter = chr(code)
        kept = _PLAIN.get(letter, letter if unicodedata.category(letter)[0] in "LNM" else " ")
        if code <= 0xFFFF:
            self[code] = kept
        return kept


_LETTERS = _Letters()


def words_of(text: str) -> set[str]:
    """The words by which a text can be found. L'Oréal is found by loreal and by oreal."""
    plain = _plain(text)
    if "'" in plain:
        plain = plain.replace("'", "") + " " + plain.replace("'", " ")
    return _split(plain, to_last_letter=True)


def terms_of(query: str) -> set[str]:
    return _split(_plain(query).replace("'", ""), to_last_letter=False)


def words_in_order(text: str) -> list[str]:
    """As `search` reads a text: "&" is a word, and so is each run of an unspaced script."""
    plain = _plain(text.replace("&", f" {AND} ")).replace("'", "")
    if plain.isascii():
        return plain.split()
    return " ".join(_UNSPACED.split(_EMOJI_MARKS.sub(" ", plain))).split()


def phrase_in(words: list[str], text: str) -> bool:
    """Whether a text has these words together. In an unspaced script, a word may start anywhere."""
    before, after = ("" if is_unspaced(word) else " " for word in (words[0], words[-1]))
    return f"{before}{' '.join(words)}{after}" in f" {' '.join(words_in_order(text))} "


def is_unspaced(word: str) -> bool:
    return not word.isascii() and bool(_UNSPACED.match(word))


def pairs_of(run: str, *, to_last_letter: bool) -> list[str]:
    starts = len(run) if to_last_letter else max(len(run) - 1, 1)
    return [run[at : at + 2] for at in range(starts)]


def kana_spellings(word: str) -> set[str]:
    return {word, word.translate(_TO_KATAKANA), word.translate(_TO_HIRAGANA)}


def _plain(text: str) -> str:
    if text.isascii():
        return text.lower().translate(_LETTERS)
    letters = unicodedata.normalize("NFKD", text.translate(_SPACING_VOICING).casefold())
    pieces = _VOICING.split(letters)
    pieces[::2] = map(fold, pieces[::2])
    # Folding takes Hangul syllables apart, and spells out signs such as № in capitals.
    composed = unicodedata.normalize("NFC", "".join(pieces).lower())
    return _VOICING.sub("", composed).translate(_LETTERS)


def _split(plain: str, *, to_last_letter: bool) -> set[str]:
    if plain.isascii():
        return set(plain.split())
    pieces = _UNSPACED.split(plain)
    words = set(" ".join(pieces[::2]).split())
    for run in pieces[1::2]:
        words.update(pairs_of(run, to_last_letter=to_last_letter))
    return words
