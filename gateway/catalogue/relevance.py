"""Which products a `search` finds, and how well each matches.

Each way in which a word can match has a penalty, and a product's score is the sum of its words'
least penalties. Products are never visited: each penalty has a bitmap.
"""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import and_

from pyroaring import AbstractBitMap

from gateway.catalogue.index.tables import NOTHING, union_of
from gateway.catalogue.index.text import CORRECTED, LONGEST_NAME, Slot
from gateway.catalogue.index.tokenizer import (
    AND,
    is_unspaced,
    kana_spellings,
    pairs_of,
    words_in_order,
)
from gateway.catalogue.snapshot import Catalogue
from gateway.catalogue.source import Source

# These bound the work of one search. What is beyond them is ignored.
MAX_WORDS = 10
MAX_UNSPACED_LETTERS = 16

ONE_TYPO_FROM = 5
TWO_TYPOS_FROM = 9

# Small and generic words need not match, as long as the search has some other word.
_SMALL_WORDS = frozenset([AND, "n", "a", "an", "the", "of", "for", "to", "in", "on", "at", "with"])
_GENERIC_WORDS = frozenset(
    word + ending
    for word in ("gift", "card", "giftcard", "egift", "voucher", "evoucher", "certificate")
    for ending in ("", "s")
)
# After a number, these say no more than "£" before it does.
_CURRENCY_WORDS = frozenset(
    ["pound", "pounds", "gbp", "dollar", "dollars", "usd", "euro", "euros", "eur"]
)

# Penalties, from least to worst. Each outweighs any sum of those before it. Scores below the first
# are the length of the product's name, which breaks ties.
_INEXACT = LONGEST_NAME + 1
_PREFIX = 2 * _INEXACT
_POSITION = _PREFIX * (MAX_WORDS + 1)
_ABSENT = _POSITION * (Slot.LATER * MAX_WORDS + 1)
_FIELD = _ABSENT * (MAX_WORDS + 1)
_TYPO = _FIELD * ((Slot.ANY - Slot.LATER) * MAX_WORDS + 1)
_UNMATCHED = _TYPO * (2 * MAX_WORDS + 1)
# The penalty for where a word is: by its place in the search, then by its slot in the product.
_WHERE = [
    [
        abs(slot - place) * _POSITION if slot <= Slot.LATER else (slot - Slot.LATER) * _FIELD
        for slot in Slot
    ]
    for place in range(Slot.LATER + 1)
]
_IN_ANY_TEXT = _WHERE[0][Slot.ANY]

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

# A penalty, a slot, and the products that have the word there.
_Hit = tuple[int, int, AbstractBitMap]


class Matches:
    """The products of one catalogue that match each word of a search."""

    def __init__(self, source: Source, words: list[str]) -> None:
        self._vocabulary = (source.tree or source.catalogue).vocabulary
        self._allowed = source.allowed
        self._words = words
        self._required = _required(words)
        # By word, then by penalty.
        self._hits: list[dict[int, AbstractBitMap]] = [{} for _ in words]
        for at, word in enumerate(words):
            if is_unspaced(word):
                self._add([at], self._unspaced(word[:MAX_UNSPACED_LETTERS]))
                continue
            self._add([at], self._inflected(word, 0))
            if at == len(words) - 1 and at in self._required:
                self._add([at], self._starting(word))
        for run, joined in _runs(words):
            self._add(run, self._inflected(joined, _INEXACT))

    def is_named(self, at: int) -> bool:
        """Whether the word, as it was typed, is in some name, brand or category."""
        named = (found for penalty, found in self._hits[at].items() if penalty < _IN_ANY_TEXT)
        return any(map(self._allowed.intersect, named))

    def is_found(self, at: int) -> bool:
        return bool(self._hits[at])

    def forgive_typos(self, run: list[int], word: str) -> None:
        if len(word) < ONE_TYPO_FROM or len(word) >= CORRECTED.stop or not word.isalpha():
            return
        typos = 2 if len(word) >= TWO_TYPOS_FROM and len(run) == 1 else 1
        other_number = word[:-1] if word.endswith("s") else word + "s"
        for spelling, penalty in ((word, 0), (other_number, _INEXACT)):
            for correction, count in self._vocabulary.corrections(spelling, typos):
                self._add(run, self._exactly(correction, penalty + count * _TYPO))

    def having(self, required: Iterable[int]) -> AbstractBitMap:
        """The allowed products that match all these words."""
        each_word = [self._hits[at].values() for at in required]
        return reduce(and_, map(union_of, each_word), self._allowed) if all(each_word) else NOTHING

    def ranked(self, among: AbstractBitMap) -> Iterator[tuple[int, AbstractBitMap]]:
        """`among` in groups of one score, best first."""
        groups = {0: among}
        for at, hits in enumerate(self._hits):
            split: dict[int, AbstractBitMap] = {}
            without = _UNMATCHED if at in self._required else _ABSENT
            for penalty, found in _partition(among, sorted(hits.items()), without):
                for score, group in groups.items():
                    if both := group & found:
                        earlier = split.get(score + penalty)
                        split[score + penalty] = both | earlier if earlier else both
            groups = split
        lengths = self._vocabulary.name_lengths
        for score in sorted(groups):
            for length, group in _partition(groups[score], lengths, LONGEST_NAME):
                yield score + length, group

    def _add(self, run: list[int], hits: Iterable[_Hit]) -> None:
        """Records hits for the search's words at the places in `run`."""
        # A word scores best when its place in the name is the same as its place in the search.
        where = _WHERE[min(bisect_left(self._required, run[0]), len(_WHERE) - 1)]
        for penalty, slot, found in hits:
            for at in run:
                if at in self._required:
                    total = penalty + where[slot]
                elif slot != Slot.ANY:
                    total = penalty % _TYPO
                else:
                    continue
                earlier = self._hits[at].get(total)
                self._hits[at][total] = found | earlier if earlier else found

    def _inflected(self, word: str, penalty: int) -> list[_Hit]:
        hits = self._exactly(word, penalty)
        for form in _other_numbers(word):
            hits += self._exactly(form, _INEXACT)
        return hits

    def _exactly(self, word: str, penalty: int) -> list[_Hit]:
        return [
            (penalty + joined * _INEXACT, slot, found)
            for slot, joined, found in self._vocabulary.exactly(word)
        ]

    def _starting(self, word: str) -> list[_Hit]:
        return [(_PREFIX, slot, found) for slot, found in self._vocabulary.starting(word)]

    def _unspaced(self, word: str) -> Iterator[_Hit]:
        for spelling in kana_spellings(word):
            pairs = pairs_of(spelling, to_last_letter=False)
            by_pair = [dict(self._vocabulary.starting(pair)) for pair in pairs]
            for slot in by_pair[0]:
                if found := reduce(and_, (slots.get(slot, NOTHING) for slots in by_pair)):
                    yield 0 if spelling == word else _INEXACT, slot, found


def find(search: str, sources: Iterable[Source]) -> dict[Catalogue, tuple[AbstractBitMap, Matches]]:
    """What each catalogue has for a search, read as strictly as still finds something.

    The reading is chosen before any filter, so that a filter only ever narrows the results.
    """
    words = words_in_order(search)[:MAX_WORDS]
    required = _required(words)
    matches = {source.catalogue: Matches(source, words) for source in sources}

    def forgive(runs: Iterable[tuple[list[int], str]]) -> None:
        for run, word in runs:
            if not is_unspaced(word):
                for each in matches.values():
                    each.forgive_typos(run, word)

    def readings() -> Iterator[list[int]]:
        named = [at for at in required if any(each.is_named(at) for each in matches.values())]
        forgive(([at], words[at]) for at in required if at not in named)
        yield required
        forgive(_runs(words))
        # Correcting the other words cannot help if one word is in no catalogue at all.
        if all(any(each.is_found(at) for each in matches.values()) for at in required):
            forgive(([at], words[at]) for at in named)
        yield required
        # Numbers are given up first, since one is most often the amount that is wanted.
        kept = [at for at in required if not words[at].isdigit()]
        for count in range(min(len(kept), len(required) - 1), 0, -1):
            # One letter is too little to go on.
            if count > 1 or len(words[kept[0]]) > 1:
                yield kept[:count]

    if words:
        for reading in readings():
            found = {each: (matches[each].having(reading), matches[each]) for each in matches}
            if any(products for products, _ in found.values()):
                return found
    return {catalogue: (NOTHING, each) for catalogue, each in matches.items()}


def _required(words: list[str]) -> list[int]:
    telling = [
        at
        for at, word in enumerate(words)
        if word not in _SMALL_WORDS
        and not (word in _CURRENCY_WORDS and at and words[at - 1].isdigit())
    ]
    specific = [at for at in telling if words[at] not in _GENERIC_WORDS]
    return specific or telling or list(range(len(words)))


def _runs(words: list[str]) -> Iterator[tuple[list[int], str]]:
    """Every two and three neighbouring words, written as one word."""
    for size in (2, 3):
        for at in range(len(words) - size + 1):
            yield list(range(at, at + size)), "".join(words[at : at + size])


def _other_numbers(word: str) -> Iterator[str]:
    """The likely singular or plural forms of an English word."""
    for ending, other, stem in _ENDINGS:
        if word.endswith(ending) and stem(start := word.removesuffix(ending)):
            yield start + other


def _partition(
    among: AbstractBitMap, sets: Iterable[tuple[int, AbstractBitMap]], otherwise: int
) -> Iterator[tuple[int, AbstractBitMap]]:
    """`among`, split by the first of `sets` that each product is in."""
    for label, members in sets:
        if found := among & members:
            yield label, found
            if not (among := among - found):
                return
    yield otherwise, among
