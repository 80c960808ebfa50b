"""Looks up the words of a search in one catalogue's index."""

from bisect import bisect_left, bisect_right

from pyroaring import AbstractBitMap

from gateway.catalogue.index.tables import Words, remember
from gateway.catalogue.index.text import LONGEST_NAME, Slot, TextIndex, spelling_keys

MAX_CORRECTIONS = 8
# How many are kept unpacked. A word that the catalogue lacks is never kept.
UNPACKED_WORDS = 1024
UNPACKED_GROUPS = 512


class Vocabulary:
    def __init__(self, text: TextIndex, all_words: Words) -> None:
        self._text = text
        # By slot.
        self._words = [*text.words, all_words]
        self._whole: dict[str, list[tuple[int, bool, AbstractBitMap]]] = {}
        self._started: dict[str, list[tuple[int, AbstractBitMap]]] = {}
        self._groups: dict[str, list[str]] = {}
        # The products with each number of words in their name, short of the longest.
        self.name_lengths = [(n, text.name_lengths.get(str(n))) for n in range(1, LONGEST_NAME)]

    def exactly(self, word: str) -> list[tuple[int, bool, AbstractBitMap]]:
        """Each slot that has the word, whether it is several words there, and the products."""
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

    def corrections(self, word: str, typos: int) -> list[tuple[str, int]]:
        """The closest words, each with its number of typos. Two letters swapped are one."""
        # Imported at the first typo, since it takes 5 MB of every worker.
        from rapidfuzz import process
        from rapidfuzz.distance import OSA

        keys = spelling_keys(word)[:2]
        if typos > 1:
            keys += (f"-{word[at : at + 2]}" for at in (2, 3, 4))
        candidates: list[str] = []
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
