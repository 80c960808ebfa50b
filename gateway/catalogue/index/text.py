"""Where in each product a word is, and which words are spelt nearly alike. `search` ranks by it."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import partial

import msgspec

from gateway.catalogue.index.english import mentions_in, noun_of
from gateway.catalogue.index.measures import measures_in
from gateway.catalogue.index.tables import HashLookup, Sets, Strings, Words
from gateway.catalogue.index.tokenizer import AND, is_unspaced, pairs_of, words_in_order
from schemas.catalogue import Product

# A name of more words than this counts as having this many.
LONGEST_NAME = 12
# Only words of these lengths, and of letters alone, are offered as corrections.
CORRECTED = range(4, 31)


class Slot(IntEnum):
    """Where a word is. The first four are places in the name."""

    FIRST = 0
    SECOND = 1
    THIRD = 2
    LATER = 3
    BRAND = 4
    CATEGORY = 5
    # In any of the product's text. Its table is the one that `q` uses.
    ANY = 6


class TextIndex(msgspec.Struct):
    # By slot, up to ANY: the words, and neighbours written as one, such as "giftcard".
    words: list[Words]
    joined: list[Words]
    # For each word, a bit for each table that has it: first `words`, then ANY, then `joined`.
    tables: HashLookup
    # Words with a space between them, under each of their `spelling_keys`.
    spelling_keys: HashLookup
    spellings: Strings
    # Keyed by the number of words in the name.
    name_lengths: Sets
    # The word that says what each product is, and those that only say what it is for.
    nouns: Words
    mentions: Words
    # The sizes in each name, as `measures_in` spells them.
    measures: Words


def spelling_keys(word: str) -> list[str]:
    """The keys under which a word and its misspellings meet.

    One typo leaves the first two or the last two letters intact. Two typos that hit both ends leave
    the middle.
    """
    return [f"^{word[:2]}", f"${word[-2:]}", *([f"-{word[3:5]}"] if len(word) >= 7 else [])]


class TextIndexBuilder:
    """Builds a `TextIndex` from products, which must be added in order of position."""

    def __init__(self) -> None:
        self._words = [_postings() for _ in range(Slot.ANY)]
        self._joined = [_postings() for _ in range(Slot.ANY)]
        self._name_lengths = _postings()
        self._nouns, self._mentions, self._measures = _postings(), _postings(), _postings()

    def add(self, position: int, product: Product, categories: Iterable[str]) -> None:
        name = words_in_order(product.name)
        texts = [(name, None), (words_in_order(product.brand or ""), Slot.BRAND)]
        filed_under = [words_in_order(category) for category in categories]
        texts += ((words, Slot.CATEGORY) for words in filed_under)
        for words, slot in texts:
            for tables, found in (
                (self._words, single_words(words)),
                (self._joined, joined_words(words)),
            ):
                for at, word in found:
                    positions = tables[slot or min(at, Slot.LATER)][word]
                    if not positions or positions[-1] != position:
                        positions.append(position)
        length = min(sum(1 for _ in single_words(name)), LONGEST_NAME)
        self._name_lengths[str(length)].append(position)
        if noun := noun_of(name):
            self._nouns[noun].append(position)
        for word in mentions_in(name) | _mentions_in_categories(filed_under).difference(name):
            self._mentions[word].append(position)
        measures = measures_in(product.name.lower())
        for spelling in {spelling for each in measures for spelling in each.spellings}:
            self._measures[spelling].append(position)

    def finish(self, all_words: Iterable[str]) -> TextIndex:
        """`all_words` are those of the slot ANY."""
        tables: dict[str, int] = defaultdict(int)
        for bit, words in enumerate((*self._words, all_words, *self._joined)):
            for word in words:
                tables[word] |= 1 << bit
        spellings = defaultdict(list)
        for word in sorted({*all_words, *self._joined[Slot.FIRST], *self._joined[Slot.BRAND]}):
            if len(word) in CORRECTED and word.isalpha():
                for key in spelling_keys(word):
                    spellings[key].append(word)
        return TextIndex(
            words=[Words.of(each) for each in self._words],
            joined=[Words.of(each, prefixes=False) for each in self._joined],
            tables=HashLookup.of(tables.items()),
            spelling_keys=HashLookup.of((key, at) for at, key in enumerate(spellings)),
            spellings=Strings.of([" ".join(words).encode() for words in spellings.values()]),
            name_lengths=Sets.of(self._name_lengths),
            nouns=Words.of(self._nouns, prefixes=False),
            mentions=Words.of(self._mentions, prefixes=False),
            measures=Words.of(self._measures, prefixes=False),
        )


def _mentions_in_categories(categories: list[list[str]]) -> set[str]:
    """A product in "Printer Ink" is no printer, even if that category is within "Printers".

    One in "Printers & Ink" may be either.
    """
    return {word for words in categories if AND not in words for word in mentions_in(words)}


def _postings() -> dict[str, "array[int]"]:
    return defaultdict(partial(array, "I"))


def single_words(words: list[str]) -> Iterator[tuple[int, str]]:
    for at, word in enumerate(words):
        if is_unspaced(word):
            yield from ((at, pair) for pair in pairs_of(word, to_last_letter=True))
        else:
            yield at, word


def joined_words(words: list[str]) -> Iterator[tuple[int, str]]:
    """Neighbouring words written as one, such as "giftcard", each with its place.

    These are any two neighbours, the first three words, and up to four words that have an initial
    or "and" among them.
    """
    for at in range(len(words) - 1):
        yield at, words[at] + words[at + 1]
        for run in (words[at : at + 3], words[at : at + 4]):
            if (at == 0 and len(run) == 3) or AND in run or 1 in map(len, run):
                yield at, "".join(run)
        if words[at + 1] == AND and at + 2 < len(words):
            # "Salt & Pepper" is also "saltpepper" and "S&P".
            yield at, words[at] + words[at + 2]
            yield at, words[at][0] + AND + words[at + 2][0]
