"""What search knows of English: which words say little, and which say what a product is."""

import re
from functools import lru_cache

from gateway.catalogue.index.tokenizer import AND


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


SMALL_WORDS = _words(f"{AND} n a an the of for to in on at with")
# Any reward could have these.
GENERIC_WORDS = frozenset(
    word + ending
    for word in ("gift", "card", "giftcard", "egift", "voucher", "evoucher", "certificate")
    for ending in ("", "s")
)
# After a number, these say no more than "£" before it does.
CURRENCY_WORDS = _words("pound pounds gbp dollar dollars usd euro euros eur")
# These say how a shopper feels, and nothing of what is wanted.
FILLER_WORDS = _words(
    "i im me my our we want need looking find show buy get please some any something "
    "best good great nice new cheap cheapest quality very really"
)
# After one of these, a name or a search stops saying what the thing is.
_LINKS = _words("for with fits compatible includes including")
# A "TV Stand" is for a TV. Without such a list it would look like a "TV Combo", which is one.
ACCESSORIES = frozenset(
    word + ending
    for word in _words(
        "accessory accessories adapter adaptor backpack bag battery batteries bracket cable "
        "cartridge case charger cord cover dock enclosure filter holder ink kit lid liner lock "
        "magnet mat mount pad paper protector rack reader refill remote ribbon shelf skin sleeve "
        "stand strap supplies toner tray"
    )
    for ending in ("", "s")
)
# These often follow the noun at the end of a name.
_FINISHES = _words(
    "black white grey gray silver gold red pink orange yellow green blue purple brown finish "
    "small medium large pack"
)

# Singular and plural: an ending, the ending of the other form, and the stems that take them.
_ENDINGS = [
    (ending, other, re.compile(stem).fullmatch)
    for plural, singular, stem in (
        ("s", "", ".+[^s]"),
        ("es", "", ".{2,}([osxz]|ch|sh)"),
        ("ies", "y", ".{2,}"),
        ("ves", "f", ".{3,}"),
        ("ves", "fe", ".{2,}"),
    )
    for ending, other in ((plural, singular), (singular, plural))
]


@lru_cache(maxsize=1024)
def other_numbers(word: str) -> tuple[str, ...]:
    """The likely singular or plural forms of a word."""
    return tuple(
        start + other
        for ending, other, stem in _ENDINGS
        if word.endswith(ending) and stem(start := word.removesuffix(ending))
    )


def main_phrase(words: list[str]) -> list[str]:
    """The words up to the "for" of "Case for iPad". That of "Gift Card for Tesco" ends nothing."""
    has_subject = False
    for at, word in enumerate(words):
        if has_subject and word in _LINKS:
            return words[:at]
        has_subject |= not (word in GENERIC_WORDS or word in SMALL_WORDS or word in FILLER_WORDS)
    return words


def noun_of(name: list[str]) -> str | None:
    """The word that says what a product is: the last of its main phrase, bar colours and codes."""
    for word in reversed(main_phrase(name)):
        if word.isalpha() and not (
            word in _FINISHES or word in SMALL_WORDS or word in GENERIC_WORDS
        ):
            return word
    return None


def mentions_in(name: list[str]) -> set[str]:
    """The words of a name that only say what the product is for, or what it comes with."""
    phrase = main_phrase(name)
    last = max((at for at, word in enumerate(phrase) if word in ACCESSORIES), default=0)
    return set(name).difference(phrase[last:], ACCESSORIES.intersection(phrase))
