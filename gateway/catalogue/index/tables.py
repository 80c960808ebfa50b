"""Read-only tables stored as flat bytes.

Loading one copies nothing and makes no object for each entry, so it is quick, small and nothing for
the garbage collector to walk. A position is a product's rank in order of name.
"""

import hashlib
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from itertools import accumulate
from operator import itemgetter, or_
from typing import Self, TypeVar

import msgspec
from pyroaring import AbstractBitMap, BitMap, FrozenBitMap

K = TypeVar("K")
V = TypeVar("V")

NOTHING = FrozenBitMap()
# So few positions are quicker to read one by one than to keep a bitmap for.
FEW = 128
# The amount of a value that has no upper bound.
UNBOUNDED = 2**62
_BLOCK = 8


def hash64(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest())


def packed(code: str, numbers: Iterable[int]) -> memoryview:
    return memoryview(array(code, numbers)).cast("B")


def serialised(positions: Iterable[int]) -> bytes:
    return BitMap(positions).serialize()


def union_of(sets: Iterable[AbstractBitMap]) -> AbstractBitMap:
    """The union of `sets`. Do not change the result, which may be one of the inputs."""
    filled = [each for each in sets if each]
    if len(filled) > 2:
        return BitMap.union(BitMap(), *filled)
    return reduce(or_, filled) if filled else NOTHING


def pick(table: Sequence[V], positions: Sequence[int]) -> Sequence[V]:
    """The entries at several places. Twice as quick as a loop, which waits for memory each time."""
    if len(positions) < 2:
        return [table[position] for position in positions]
    picked: Sequence[V] = itemgetter(*positions)(table)
    return picked


def remember(known: dict[K, V], key: K, value: V, most: int) -> V:
    """Caches `value`. A full cache is emptied, so that look-ups need no bookkeeping."""
    if len(known) >= most:
        known.clear()
    known[key] = value
    return value


class Strings(msgspec.Struct, dict=True):
    """A list of byte strings."""

    joined: memoryview
    bounds: memoryview

    @classmethod
    def of(cls, strings: list[bytes]) -> Self:
        bounds = packed("I", accumulate(map(len, strings), initial=0))
        return cls(memoryview(b"".join(strings)), bounds)

    @cached_property
    def _bounds(self) -> memoryview:
        return self.bounds.cast("I")

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def __getitem__(self, at: int) -> bytes:
        bounds = self._bounds
        return self.joined[bounds[at] : bounds[at + 1]].tobytes()

    def run(self, start: int, stop: int) -> bytes:
        return self.joined[self._bounds[start] : self._bounds[stop]].tobytes()


class HashLookup(msgspec.Struct, dict=True):
    """A table from key to position. Only hashes are kept, so the caller checks what it finds."""

    hashes: memoryview
    positions: memoryview

    @classmethod
    def of(cls, entries: Iterable[tuple[str, int]]) -> Self:
        rows = sorted((_key_hash(key), position) for key, position in entries)
        return cls(packed("Q", (row[0] for row in rows)), packed("I", (row[1] for row in rows)))

    @cached_property
    def _columns(self) -> tuple[memoryview, memoryview]:
        return self.hashes.cast("Q"), self.positions.cast("I")

    def get(self, key: str) -> int | None:
        hashes, positions = self._columns
        wanted = _key_hash(key)
        at = bisect_left(hashes, wanted)
        return positions[at] if at < len(hashes) and hashes[at] == wanted else None


def _key_hash(key: str) -> int:
    return hash64(key.encode(errors="surrogatepass"))


class Sets(msgspec.Struct, dict=True):
    """A set of positions for each key, unpacked when first used."""

    keys: HashLookup
    bitmaps: Strings

    @classmethod
    def of(cls, sets: Mapping[str, Iterable[int]]) -> Self:
        keys = HashLookup.of((key, at) for at, key in enumerate(sets))
        return cls(keys, Strings.of([serialised(positions) for positions in sets.values()]))

    @cached_property
    def _unpacked(self) -> dict[str, FrozenBitMap]:
        return {}

    def get(self, key: str) -> FrozenBitMap:
        found = self._unpacked.get(key)
        if found is None:
            at = self.keys.get(key)
            if at is None:
                return NOTHING
            found = self._unpacked[key] = FrozenBitMap.deserialize(self.bitmaps[at])
        return found


class Words(msgspec.Struct, dict=True):
    """A table from a word, or the start of one, to the positions of the products that have it.

    In sorted order, the words with one prefix are a run. Each run with many positions has a ready
    bitmap, so no term costs a union.
    """

    words: Strings
    # Each word's positions. Empty for a common word, whose runs all have ready bitmaps.
    positions: Strings
    runs: Sets

    @classmethod
    def of(cls, postings: Mapping[str, "array[int]"], *, prefixes: bool = True) -> Self:
        """Builds the table. Without `prefixes`, only `exactly` can be used."""
        words = sorted(postings)
        before = list(accumulate((len(postings[word]) for word in words), initial=0))
        common = (at for at, word in enumerate(words) if len(postings[word]) > FEW)
        runs = {f"{at}-{at + 1}": BitMap(postings[words[at]]) for at in common}
        pending = [(0, len(words), 1)] if prefixes else []
        while pending:
            start, stop, length = pending.pop()
            while start < stop:
                prefix, end = words[start][:length], start + 1
                if len(prefix) == length:
                    end = bisect_left(words, prefix + "\U0010ffff", start, stop)
                    if before[end] - before[start] > FEW:
                        pending.append((start, end, length + 1))
                        if (key := f"{start}-{end}") not in runs:
                            joined = b"".join(postings[word] for word in words[start:end])
                            runs[key] = BitMap(array("I", joined))
                start = end
        rare = [postings[w].tobytes() if len(postings[w]) <= FEW else b"" for w in words]
        return cls(Strings.of([word.encode() for word in words]), Strings.of(rare), Sets.of(runs))

    @cached_property
    def _block_ends(self) -> list[bytes]:
        """The last word of each block. A list is much quicker to bisect than `words` is."""
        return [self.words[at] for at in range(_BLOCK - 1, len(self.words), _BLOCK)]

    def starting(self, term: str) -> AbstractBitMap:
        prefix = term.encode()
        start = self._rank(prefix)
        if start == len(self.words) or not self.words[start].startswith(prefix):
            return NOTHING
        return self._run(start, self._rank(prefix + b"\xff"))

    def exactly(self, word: str) -> AbstractBitMap:
        encoded = word.encode()
        at = self._rank(encoded)
        found = at < len(self.words) and self.words[at] == encoded
        return self._run(at, at + 1) if found else NOTHING

    def _rank(self, word: bytes) -> int:
        start = bisect_left(self._block_ends, word) * _BLOCK
        return bisect_left(self.words, word, start, min(start + _BLOCK - 1, len(self.words)))

    def _run(self, start: int, end: int) -> AbstractBitMap:
        if ready := self.runs.get(f"{start}-{end}"):
            return ready
        return BitMap(array("I", self.positions.run(start, end)))


class RangeIndex(msgspec.Struct, dict=True):
    """Positions in order of an amount, under a binary tree of bitmaps.

    Node 1 covers every entry, and node n is split into 2n and 2n + 1, down to FEW entries each.
    """

    amounts: memoryview
    positions: memoryview
    nodes: Sets
    leaves: int

    @classmethod
    def of(cls, entries: Iterable[tuple[int, int]]) -> Self:
        """Each entry is an amount and a position."""
        ordered = sorted(entries)
        positions = array("I", (position for _, position in ordered))
        leaves = 1 << (len(ordered) // FEW).bit_length()
        nodes = {leaves + at: BitMap(positions[at * FEW : (at + 1) * FEW]) for at in range(leaves)}
        for node in range(leaves - 1, 0, -1):
            nodes[node] = nodes[2 * node] | nodes[2 * node + 1]
        amounts = packed("q", (amount for amount, _ in ordered))
        sets = Sets.of({str(node): under for node, under in nodes.items()})
        return cls(amounts, packed("I", positions), sets, leaves)

    @cached_property
    def _amounts(self) -> memoryview:
        return self.amounts.cast("q")

    def __len__(self) -> int:
        return len(self._amounts)

    def __getitem__(self, rank: int) -> int:
        return self.positions.cast("I")[rank]

    @property
    def everything(self) -> AbstractBitMap:
        return self.nodes.get("1")

    def between(self, least: int | None, beyond: int | None) -> AbstractBitMap:
        """The positions with an amount of at least `least`, and under `beyond`."""
        start = 0 if least is None else bisect_left(self._amounts, least)
        stop = len(self) if beyond is None else bisect_left(self._amounts, beyond)
        return self.span(start, stop)

    def span(self, start: int, stop: int) -> AbstractBitMap:
        left, right = -(-start // FEW), stop // FEW
        if left >= right:
            return self._read(start, stop)
        parts: list[AbstractBitMap] = [self._read(start, left * FEW), self._read(right * FEW, stop)]
        left, right = left + self.leaves, right + self.leaves
        while left < right:
            if left % 2:
                parts.append(self.nodes.get(str(left)))
            if right % 2:
                parts.append(self.nodes.get(str(right - 1)))
            left, right = (left + 1) // 2, right // 2
        return union_of(parts)

    def iter_sorted(
        self, among: AbstractBitMap, *, descending: bool, node: int = 1
    ) -> Iterator[AbstractBitMap]:
        """`among` in small groups, each wholly before the next. No position may occur twice."""
        among = among & self.nodes.get(str(node))
        if len(among) <= FEW:
            yield among
        else:
            for child in (2 * node + descending, 2 * node + (not descending)):
                yield from self.iter_sorted(among, descending=descending, node=child)

    def _read(self, start: int, stop: int) -> AbstractBitMap:
        if start >= stop:
            return NOTHING
        return BitMap(array("I", self.positions[start * 4 : stop * 4].tobytes()))


class Prices(msgspec.Struct):
    """The prices in one currency, indexed by amount."""

    # Every fixed price.
    fixed: RangeIndex
    # The bounds of the value that a buyer may choose.
    least: RangeIndex
    most: RangeIndex
    # One entry for each product: its lowest price.
    cheapest: RangeIndex

    def between(self, least: int | None, beyond: int | None) -> AbstractBitMap:
        """The positions with a fixed price in these bounds, or a value to choose within them."""
        found = self.fixed.between(least, beyond) if self.fixed else NOTHING
        if self.least:
            return found | self.least.between(None, beyond) & self.most.between(least, None)
        return found
