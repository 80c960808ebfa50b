"""Which products a `search` finds, and how well each matches.

Each way in which a word can match has a penalty, and a product's score is the sum of its words'
least penalties. Products are never visited: each penalty has a bitmap.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator
from functools import reduce
from operator import and_
from string import ascii_lowercase

from pyroaring import AbstractBitMap

from gateway.catalogue.index.english import ACCESSORIES, FILLER_WORDS, main_phrase, other_numbers
from gateway.catalogue.index.measures import Measure
from gateway.catalogue.index.tables import NOTHING, union_of
from gateway.catalogue.index.text import CORRECTED, LONGEST_NAME, Slot
from gateway.catalogue.index.tokenizer import is_unspaced, kana_spellings, pairs_of
from gateway.catalogue.snapshot import Catalogue
from gateway.catalogue.source import Source
from gateway.catalogue.typed import MAX_WORDS, Typed

# This bounds the work of one word. Later letters are ignored.
MAX_UNSPACED_LETTERS = 16

ONE_TYPO_FROM = 5
TWO_TYPOS_FROM = 9

# Penalties, from least to worst. Each outweighs any sum of those before it. Scores below the first
# are the length of the product's name, which breaks ties.
_INEXACT = LONGEST_NAME + 1
_PREFIX = 2 * _INEXACT
_POSITION = _PREFIX * (MAX_WORDS + 1)
_OTHER_NOUN = _POSITION * (Slot.LATER * MAX_WORDS + 1)
_ABSENT = 2 * _OTHER_NOUN
_FIELD = _ABSENT * (MAX_WORDS + 1)
_TYPO = _FIELD * ((Slot.ANY - Slot.LATER) * MAX_WORDS + 1)
_UNMATCHED = _TYPO * (2 * MAX_WORDS + 1)
_ONLY_MENTIONED = _UNMATCHED * (MAX_WORDS + 1)
# The penalty for where a word is: by its place in the search, then by its slot in the product.
_WHERE = [
    [
        abs(slot - place) * _POSITION if slot <= Slot.LATER else (slot - Slot.LATER) * _FIELD
        for slot in Slot
    ]
    for place in range(Slot.LATER + 1)
]
_IN_ANY_TEXT = _WHERE[0][Slot.ANY]

# A penalty, a slot, and the products that have the word there.
_Hit = tuple[int, int, AbstractBitMap]


class Matches:
    """The products of one catalogue that match each word of a search."""

    def __init__(self, source: Source, typed: Typed) -> None:
        self._vocabulary = (source.tree or source.catalogue).vocabulary
        self._names = source.catalogue.vocabulary
        self._allowed = source.allowed
        self._synonyms = source.synonyms
        self._required = typed.required
        # The word that says what is wanted. `find` chooses it, over all catalogues.
        self.noun: int | None = None
        # By word, then by penalty.
        self._hits: list[dict[int, AbstractBitMap]] = [{} for _ in typed.words]
        # By word: the catalogue's words that it matched whole.
        self._forms: list[set[str]] = [set() for _ in typed.words]
        for at, word in enumerate(typed.words):
            if is_unspaced(word):
                self._add([at], self._unspaced(word))
            elif at in typed.measuring:
                self._add([at], self._anywhere(word))
            else:
                self._add_inflected([at], word, 0)
                if at == len(typed.words) - 1 and at in self._required:
                    self._add([at], self._starting(word))
            self._add_synonyms([at], word, _INEXACT)
        for run, joined in typed.runs:
            self._add_inflected(run, joined, _INEXACT)
            self._add_synonyms(run, joined, _INEXACT)
        for run, measure in typed.measures:
            self._add(run, self._measuring(measure, [typed.words[at] for at in run]))

    def is_named(self, at: int) -> bool:
        """Whether the word, as it was typed, is in some name, brand or category."""
        named = (found for penalty, found in self._hits[at].items() if penalty < _IN_ANY_TEXT)
        return any(map(self._allowed.intersect, named))

    def is_found(self, at: int) -> bool:
        return bool(self._hits[at])

    def is_noun(self, at: int) -> bool:
        """Whether some product is what the word names."""
        return self._allowed.intersect(self._roles(at)[0])

    def is_whole_name(self, run: list[int]) -> bool:
        """Whether some product's name starts with the first of these words and is the last."""
        starts = (self._vocabulary.exactly(form) for form in self._forms[run[0]])
        first = union_of(found for hits in starts for slot, _, found in hits if slot == Slot.FIRST)
        named = first & self._roles(run[-1])[0]
        return bool(named) and named.intersect(self.having(run))

    def forgive_typos(self, run: list[int], word: str) -> None:
        if len(word) < ONE_TYPO_FROM or len(word) >= CORRECTED.stop or not word.isalpha():
            return
        typos = 2 if len(word) >= TWO_TYPOS_FROM and len(run) == 1 else 1
        other_number = word[:-1] if word.endswith("s") else word + "s"
        for spelling, penalty in ((word, 0), (other_number, _INEXACT)):
            for correction, count in self._vocabulary.corrections(spelling, typos):
                self._add_word(run, correction, penalty + count * _TYPO)
                self._add_synonyms(run, correction, _INEXACT + count * _TYPO)

    def having(self, required: Iterable[int]) -> AbstractBitMap:
        """The allowed products that match all these words."""
        each_word = [self._hits[at].values() for at in required]
        return reduce(and_, map(union_of, each_word), self._allowed) if all(each_word) else NOTHING

    def ranked(self, among: AbstractBitMap) -> Iterator[tuple[int, AbstractBitMap]]:
        """`among` in groups of one score, best first."""
        groups = {0: among}
        for penalties, otherwise in self._tests():
            split: dict[int, AbstractBitMap] = {}
            for penalty, found in _partition(among, penalties, otherwise):
                for score, group in groups.items():
                    if both := group & found:
                        earlier = split.get(score + penalty)
                        split[score + penalty] = both | earlier if earlier else both
            groups = split
        lengths = self._vocabulary.name_lengths
        for score in sorted(groups):
            for length, group in _partition(groups[score], lengths, LONGEST_NAME):
                yield score + length, group

    def _tests(self) -> Iterator[tuple[list[tuple[int, AbstractBitMap]], int]]:
        """Each part of a score: its penalties, least first, and that of any other product."""
        for at, hits in enumerate(self._hits):
            yield sorted(hits.items()), _UNMATCHED if at in self._required else _ABSENT
        if self.noun is not None:
            being, mentioning = self._roles(self.noun)
            hits = self._hits[self.noun]
            named = [(_OTHER_NOUN, hits[each]) for each in hits if each % _TYPO < _IN_ANY_TEXT]
            yield [(0, being), (_ONLY_MENTIONED, mentioning), *named], _ONLY_MENTIONED

    def _roles(self, at: int) -> tuple[AbstractBitMap, AbstractBitMap]:
        roles = [self._names.roles(form) for form in self._forms[at]]
        return union_of(each[0] for each in roles), union_of(each[1] for each in roles)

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

    def _add_word(self, run: list[int], word: str, penalty: int) -> None:
        if hits := self._vocabulary.exactly(word):
            self._add(run, [(penalty + joined * _INEXACT, slot, x) for slot, joined, x in hits])
            for at in run:
                self._forms[at].add(word)

    def _add_inflected(self, run: list[int], word: str, penalty: int) -> None:
        self._add_word(run, word, penalty)
        for form in other_numbers(word):
            self._add_word(run, form, max(penalty, _INEXACT))

    def _add_synonyms(self, run: list[int], word: str, penalty: int) -> None:
        for phrase in self._synonyms.get(word, ()):
            if len(phrase) > 2 or any(map(is_unspaced, phrase)):
                # The index joins only pairs of words wherever they are in a name.
                found = self._names.having_in_name(phrase)
                self._add(run, [(penalty, Slot.LATER, found)] if found else [])
            else:
                self._add_inflected(run, "".join(phrase), penalty)
            self._forms[run[-1]].add(phrase[-1])

    def _measuring(self, measure: Measure, words: list[str]) -> Iterator[_Hit]:
        for spelling in measure.spellings:
            if found := self._names.measuring(spelling):
                yield 0, Slot.FIRST, found
        if measure.is_often_bare and (number := words[0].rstrip(ascii_lowercase)):
            yield from self._anywhere(number)

    def _anywhere(self, word: str) -> list[_Hit]:
        """Half of a size counts for little on its own: "8 Port, 16 GB" is not 8 GB."""
        return [(0, Slot.ANY, found) for _, _, found in self._vocabulary.exactly(word)]

    def _starting(self, word: str) -> list[_Hit]:
        return [(_PREFIX, slot, found) for slot, found in self._vocabulary.starting(word)]

    def _unspaced(self, word: str) -> Iterator[_Hit]:
        word = word[:MAX_UNSPACED_LETTERS]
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
    typed = Typed(search)
    matches = {source.catalogue: Matches(source, typed) for source in sources}
    readings = _Readings(typed, matches.values())
    for reading in readings if typed.words else ():
        found = {each: (matches[each].having(reading), matches[each]) for each in matches}
        if any(products for products, _ in found.values()):
            noun = readings.noun_among(reading)
            for each in matches.values():
                each.noun = noun
            return found
    return {catalogue: (NOTHING, each) for catalogue, each in matches.items()}


class _Readings:
    """The sets of words that a product must match, from the strictest to the loosest."""

    def __init__(self, typed: Typed, matches: Collection[Matches]) -> None:
        self._typed = typed
        self._words = typed.words
        self._matches = matches
        self._main = range(len(main_phrase(typed.words)))

    def __iter__(self) -> Iterator[list[int]]:
        required = self._without_filler(self._typed.required)
        filler = set(self._typed.required).difference(required)
        named = [at for at in required if self._is_named(at)]
        self._forgive(([at], self._words[at]) for at in required if at not in named)
        yield required
        self._forgive(each for each in self._typed.runs if filler.isdisjoint(each[0]))
        # Correcting the other words cannot help if one word is in no catalogue at all.
        if all(map(self._is_found, required)):
            self._forgive(([at], self._words[at]) for at in named)
        yield required
        for kept in self._with_fewer_words(required):
            # One letter or a size is too little to go on.
            if any(len(self._words[at]) > 1 and at not in self._typed.measuring for at in kept):
                yield kept

    def noun_among(self, places: list[int]) -> int | None:
        """The word that says what is wanted: the last in the main phrase that a product can be."""
        places = [at for at in places if at in self._main and at not in self._typed.measuring]
        nouns = filter(self._is_noun, reversed(places) if len(places) > 1 else ())
        return next(nouns, places[-1] if places else None)

    def _without_filler(self, places: list[int]) -> list[int]:
        telling = [at for at in places if self._words[at] not in FILLER_WORDS]
        if telling == places or all(map(self._typed.is_amount, telling)):
            return places
        # "Best Buy" is a name.
        return sorted({*telling, *self._leading_name(places)})

    def _with_fewer_words(self, places: list[int]) -> Iterator[list[int]]:
        kept = [at for at in places if self._is_found(at) and not self._typed.is_amount(at)]
        yield kept
        # Of "starbucks coffee", the name tells more than the noun.
        yield self._leading_name(kept)
        noun = self.noun_among(kept)

        def how_telling(at: int) -> tuple[int, ...]:
            return at == noun and self._is_noun(at), at in self._main, self._is_named(at), -at

        kept = sorted(kept, key=how_telling)
        for dropped in range(1, len(kept)):
            yield sorted(kept[dropped:])

    def _leading_name(self, places: list[int]) -> list[int]:
        """The most words from the start that are a product's name."""
        places = [at for at in places if not self._typed.is_amount(at)]
        least = 2 if places and self._words[places[0]] in FILLER_WORDS else 1
        for count in range(len(places), least - 1, -1):
            if any(each.is_whole_name(places[:count]) for each in self._matches):
                return places[:count]
        return []

    def _forgive(self, runs: Iterable[tuple[list[int], str]]) -> None:
        for run, word in runs:
            if not is_unspaced(word):
                for each in self._matches:
                    each.forgive_typos(run, word)

    def _is_noun(self, at: int) -> bool:
        return self._words[at] in ACCESSORIES or any(each.is_noun(at) for each in self._matches)

    def _is_named(self, at: int) -> bool:
        return any(each.is_named(at) for each in self._matches)

    def _is_found(self, at: int) -> bool:
        return any(each.is_found(at) for each in self._matches)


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
