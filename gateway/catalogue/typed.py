"""What a person typed as a `search`, taken apart. No catalogue is consulted."""

from collections.abc import Iterator

from gateway.catalogue.index.english import CURRENCY_WORDS, GENERIC_WORDS, SMALL_WORDS
from gateway.catalogue.index.measures import Measure, measures_in
from gateway.catalogue.index.tokenizer import words_in_order

# This bounds the work of one search. Later words are ignored.
MAX_WORDS = 10


class Typed:
    """The words of a search. Everything else here refers to a word by its place in `words`."""

    def __init__(self, search: str) -> None:
        self.words = words_in_order(search)[:MAX_WORDS]
        self.required = _required(self.words)
        # Every two and three neighbouring words, written as one word.
        self.runs = [
            (list(range(at, at + size)), "".join(self.words[at : at + size]))
            for size in (2, 3)
            for at in range(len(self.words) - size + 1)
        ]
        self.measures = list(self._measures(search.lower()))
        self.measuring = {at for run, _ in self.measures for at in run}

    def is_amount(self, at: int) -> bool:
        """A number without a unit is most often the amount of money that is wanted."""
        return self.words[at].isdigit() and at not in self.measuring

    def _measures(self, text: str) -> Iterator[tuple[list[int], Measure]]:
        for measure in measures_in(text):
            start, stop = (len(words_in_order(text[:at])) for at in (measure.start, measure.end))
            if start < stop <= len(self.words):
                yield list(range(start, stop)), measure


def _required(words: list[str]) -> list[int]:
    """Small and generic words need not match, as long as the search has some other word."""
    telling = [
        at
        for at, word in enumerate(words)
        if word not in SMALL_WORDS
        and not (word in CURRENCY_WORDS and at and words[at - 1].isdigit())
    ]
    specific = [at for at in telling if words[at] not in GENERIC_WORDS]
    return specific or telling or list(range(len(words)))
