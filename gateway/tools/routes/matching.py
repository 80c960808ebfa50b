"""Finds the products most like a given one: by barcode, then model, then name and brand."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

from gateway.catalogue.index.english import GENERIC_WORDS, SMALL_WORDS
from gateway.catalogue.index.tokenizer import words_in_order

# Names less alike than this are seldom of one product.
NEAR = 0.4
# These bound the work for one product, whatever the size of the catalogue.
_POSTINGS_READ, _COMPARED = 10_000, 50


class Description(NamedTuple):
    name: str
    brand: str = ""
    model: str = ""
    barcode: str = ""


class Evidence(IntEnum):
    NAME = 0
    MODEL = 1
    BARCODE = 2


class Match(NamedTuple):
    evidence: Evidence
    # How alike the names and brands are, from 0 to 1.
    score: float
    position: int

    @property
    def is_near(self) -> bool:
        return self.evidence > Evidence.NAME or self.score >= NEAR


class Matcher:
    """Compares names by the cosine of their character trigrams, weighted by rarity (TF-IDF)."""

    def __init__(self, products: Sequence[Description]) -> None:
        self._products = products
        self._having: dict[str, list[int]] = defaultdict(list)
        self._with_code: dict[tuple[Evidence, str], list[int]] = defaultdict(list)
        for position, product in enumerate(products):
            for trigram in _trigrams(product):
                self._having[trigram].append(position)
            for code in _codes(product):
                self._with_code[code].append(position)
        self._vectors: dict[int, dict[str, float]] = {}

    def best(self, wanted: Description, *, among: Callable[[int], bool]) -> list[Match]:
        """The closest products whose position passes `among`, best first."""
        vector = self._vector(wanted)
        evidence = {
            position: code[0]
            for code in sorted(_codes(wanted))
            for position in islice(filter(among, self._with_code.get(code, ())), _COMPARED)
        }
        matches = []
        for position in {*evidence, *islice(filter(among, self._likely(vector)), _COMPARED)}:
            if position not in self._vectors:
                self._vectors[position] = self._vector(self._products[position])
            other = self._vectors[position]
            score = sum(weight * other.get(trigram, 0) for trigram, weight in vector.items())
            found = evidence.get(position, Evidence.NAME)
            if found is Evidence.MODEL and not _share_a_word(wanted, self._products[position]):
                found = Evidence.NAME
            matches.append(Match(found, score, position))
        return sorted(matches, key=lambda each: (-each.evidence, -each.score, each.position))

    def _likely(self, vector: dict[str, float]) -> list[int]:
        """The products that share the rarest trigrams, those that share most first."""
        shared: dict[int, float] = defaultdict(float)
        read = 0
        for trigram in sorted(vector, key=lambda each: (-vector[each], each)):
            positions, weight = self._having.get(trigram, ()), vector[trigram] ** 2
            for position in islice(positions, _POSTINGS_READ):
                shared[position] += weight
            if (read := read + len(positions)) > _POSTINGS_READ:
                break
        return sorted(shared, key=shared.__getitem__, reverse=True)

    def _vector(self, product: Description) -> dict[str, float]:
        weights = {
            trigram: math.log(1 + len(self._products) / (1 + len(self._having.get(trigram, ()))))
            for trigram in sorted(_trigrams(product))
        }
        length = math.hypot(*weights.values()) or 1
        return {trigram: weight / length for trigram, weight in weights.items()}


def _trigrams(product: Description) -> set[str]:
    words = words_in_order(f"{_unhyphenated(product.name)} {product.brand}")
    words = [word for word in words if word not in GENERIC_WORDS] or words
    padded = [f" {word} " for word in (*words, _plain(product.model)) if word]
    return {word[at : at + 3] for word in padded for at in range(len(word) - 2)}


def _codes(product: Description) -> Iterator[tuple[Evidence, str]]:
    # A UPC is an EAN without its leading zero.
    if barcode := _plain(product.barcode).lstrip("0"):
        yield Evidence.BARCODE, barcode
    model = _plain(product.model)
    if len(model) >= 4 and any(map(str.isdigit, model)):
        yield Evidence.MODEL, model


def _share_a_word(one: Description, other: Description) -> bool:
    """Makers reuse model numbers, so one counts only if the products have more in common."""
    first, second = (
        set(words_in_order(f"{_unhyphenated(each.name)} {each.brand}")) for each in (one, other)
    )
    return bool((first & second) - {_plain(one.model)} - SMALL_WORDS)


def _unhyphenated(name: str) -> str:
    """One provider's KX-TG6572 is another's KXTG6572."""
    return re.sub(r"\S*\d\S*", lambda code: re.sub(r"[-/]", "", code[0]), name)


def _plain(code: str) -> str:
    return "".join(words_in_order(code))
