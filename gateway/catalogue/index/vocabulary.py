"""Looks up the words of a search in one catalogue's index."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from operator import and_

from pyroaring import AbstractBitMap

from gateway.catalogue.index.tables import NOTHING, Words, remember, union_of
from gateway.catalogue.index.text import (
    LONGEST_NAME,
    Slot,
    TextIndex,
    joined_words,
    single_words,
    spelling_keys,
)
from gateway.catalogue.index.tokenizer import is_unspaced, pairs_of, words_in_order

MAX_CORRECTIONS = 8
# How many words and spelling groups are cached. A word that the catalogue lacks never is.
UNPACKED_WORDS = 1024
UNPACKED_GROUPS = 512


class Vocabulary:
    """Finds the products that have a word, a prefix or a near spelling, in one catalogue."""

    def __init__(self, text: TextIndex, all_words: Words) -> None:
        self._text = text
        # By slot.
        self._words = [*text.words, all_words]
        self._whole: dict[str, list[tuple[int, bool, AbstractBitMap]]] = {}
        self._started: dict[str, list[tuple[int, AbstractBitMap]]] = {}
        self._roles: dict[str, tuple[AbstractBitMap, AbstractBitMap]] = {}
        self._groups: dict[str, list[str]] = {}
        # For each length of name in words, below LONGEST_NAME, the products whose name is that
        # long.
        self.name_lengths = [(n, text.name_lengths.get(str(n))) for n in range(1, LONGEST_NAME)]

    def exactly(self, word: str) -> list[tuple[int, bool, AbstractBitMap]]:
        """Each slot that has the word, whether it is joined from several, and the products."""
        if found := self._whole.get(word):
            return found
        if not (bits := self._text.tables.get(word)):
            return []
        found = [
            (number % len(Slot), number >= len(Slot), table.exactly(word))
            for number, table in enumerate((*self._words, *self._text.joined))
            if bits >> number & 1
        ]
        return remember(self._whole, word, found, UNPACKED_WORDS)

    def starting(self, term: str) -> list[tuple[int, AbstractBitMap]]:
        """Each slot that has a word starting with the term, and the products."""
        if found := self._started.get(term):
            return found
        each_slot = enumerate(table.starting(term) for table in self._words)
        found = [(slot, products) for slot, products in each_slot if products]
        return found and remember(self._started, term, found, UNPACKED_WORDS)

    def roles(self, word: str) -> tuple[AbstractBitMap, AbstractBitMap]:
        """The products that are what the word names, and those that only mention it."""
        if found := self._roles.get(word):
            return found
        found = self._text.nouns.exactly(word), self._text.mentions.exactly(word)
        return remember(self._roles, word, found, UNPACKED_WORDS)

    def measuring(self, spelling: str) -> AbstractBitMap:
        """The products with this size in their name."""
        return self._text.measures.exactly(spelling)

    def having_in_name(self, words: list[str]) -> AbstractBitMap:
        """The products with all these words in their name, in any order."""
        found: list[AbstractBitMap] = []
        tables = self._words[: Slot.BRAND]
        for word in words:
            if is_unspaced(word):
                pairs = pairs_of(word, to_last_letter=False)
                found += (union_of(table.starting(pair) for table in tables) for pair in pairs)
            else:
                found.append(union_of(table.exactly(word) for table in tables))
        return reduce(and_, found) if found else NOTHING

    def corrections(self, word: str, typos: int, also: Iterable[str] = ()) -> list[tuple[str, int]]:
        """The words closest to a misspelling, here or in `also`, each with its number of typos.

        Two swapped letters count as one typo.
        """
        # Imported at the first typo, since it takes 5 MB of every worker.
        from rapidfuzz import process
        from rapidfuzz.distance import OSA

        keys = spelling_keys(word)[:2]
        if typos > 1:
            keys += (f"-{word[at : at + 2]}" for at in (2, 3, 4))
        candidates = list(also)
        for key in keys:
            group = self._group(key)
            start = bisect_left(group, len(word) - typos, key=len)
            candidates += group[start : bisect_right(group, len(word) + typos, key=len)]
        if not candidates:
            return []
        close = process.extract(
            word, candidates, scorer=OSA.distance, score_cutoff=typos, limit=None
        )
        best = sorted({(int(distance), spelling) for spelling, distance, _ in close if distance})
        return [(spelling, distance) for distance, spelling in best[:MAX_CORRECTIONS]]

    def _group(self, key: str) -> list[str]:
        """The words under one of `spelling_keys`, shortest first."""
        group = self._groups.get(key)
        if group is None:
            at = self._text.spelling_keys.get(key)
            group = [] if at is None else sorted(self._text.spellings[at].decode().split(), key=len)
            remember(self._groups, key, group, UNPACKED_GROUPS)
        return group


class TreeVocabulary:
    """A catalogue's vocabulary, with a programme's own categories in the slot CATEGORY."""

    def __init__(self, base: Vocabulary, categories: Iterable[tuple[str, AbstractBitMap]]) -> None:
        """`categories` gives each category's name and its products."""
        self._base = base
        self.name_lengths = base.name_lengths
        # Products, by a word and by whether it is joined from several words of the category's name.
        self._having: dict[tuple[str, bool], list[AbstractBitMap]] = defaultdict(list)
        for name, products in categories:
            words = words_in_order(name) if products else []
            for joined, split in ((False, single_words), (True, joined_words)):
                for _, word in split(words):
                    self._having[word, joined].append(products)
        self._single = sorted(word for word, joined in self._having if not joined)

    def exactly(self, word: str) -> list[tuple[int, bool, AbstractBitMap]]:
        found = [each for each in self._base.exactly(word) if each[0] != Slot.CATEGORY]
        for joined in (False, True):
            if sets := self._having.get((word, joined)):
                found.append((Slot.CATEGORY, joined, union_of(sets)))
        return found

    def starting(self, term: str) -> list[tuple[int, AbstractBitMap]]:
        found = [each for each in self._base.starting(term) if each[0] != Slot.CATEGORY]
        start, stop = (bisect_left(self._single, each) for each in (term, term + "\U0010ffff"))
        if sets := [
            each for word in self._single[start:stop] for each in self._having[word, False]
        ]:
            found.append((Slot.CATEGORY, union_of(sets)))
        return found

    def corrections(self, word: str, typos: int) -> list[tuple[str, int]]:
        return self._base.corrections(word, typos, self._single)
