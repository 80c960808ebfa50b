"""Words and phrases that `search` takes to mean the same."""

from collections import defaultdict
from functools import lru_cache

from gateway.catalogue.index.english import other_numbers
from gateway.catalogue.index.tokenizer import words_in_order

BUILT_IN = (
    ("tv", "television", "telly", "hdtv"),
    ("fridge", "refrigerator"),
    ("washing machine", "washer"),
    ("vacuum", "vacuum cleaner", "hoover"),
    ("headphones", "earphones", "earbuds"),
    ("speaker", "loudspeaker"),
    ("laptop", "notebook computer"),
    ("mouse", "mice"),
    ("flash drive", "usb stick", "memory stick", "thumb drive"),
    ("mobile phone", "cell phone", "smartphone"),
    ("phone", "telephone"),
    ("sat nav", "gps"),
    ("wifi", "wireless"),
    ("cable", "lead", "cord"),
    ("backpack", "rucksack"),
    ("suitcase", "luggage"),
    ("torch", "flashlight"),
    ("sofa", "couch", "settee"),
    ("barbecue", "bbq"),
    ("bike", "bicycle"),
    ("trainers", "sneakers"),
    ("perfume", "fragrance"),
    ("jewellery", "jewelry"),
    ("cinema", "movie"),
)

# By a phrase written as one word, the other phrases of its groups.
Synonyms = dict[str, list[list[str]]]


@lru_cache(maxsize=256)
def synonyms_with(own: tuple[tuple[str, ...], ...]) -> Synonyms:
    """The built-in groups and a programme's own."""
    table: Synonyms = defaultdict(list)
    for group in (*BUILT_IN, *own):
        phrases = [words for words in map(words_in_order, group) if words]
        for phrase in phrases:
            joined = "".join(phrase)
            for form in (joined, *other_numbers(joined)):
                table[form] += (other for other in phrases if other != phrase)
    return dict(table)
