"""From what a record costs before and after a commit, to the journal's entries. No I/O.

Nothing else decides on an entry, so no way of changing a record can forget one.
"""

from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import NamedTuple

import msgspec

from schemas.finance import EntryType

# How many bytes at the start of a label's id depend only on its metadata key.
LABEL_KEY_SIZE = 6


class Place(NamedTuple):
    """Where a charge is counted."""

    provider: str
    reward: str | None
    currency: str


class Charge(NamedTuple):
    """What one item costs. Money is in minor units."""

    total: int
    points: int | None
    net_total: int
    net_points: int | None
    void_quantity: int = 0
    # Whether the void units had been bought, which tells a refund from a release.
    bought: bool = True


class Charges(NamedTuple):
    """What a record costs, and on whose behalf."""

    # By the item's position, which is None for what is not split into items.
    by_item: Mapping[tuple[int | None, Place], Charge]
    is_top_up: bool = False
    imported: bool = False
    # Known only from a provider's copy, with no client, metadata or points.
    provisional: bool = False
    # A keyed hash of the customer's id.
    customer: bytes = b""
    # Each entry of its metadata, by the id of its label. The text is None once it is erased.
    labels: Mapping[bytes, tuple[str, str] | None] = {}


class Entry(msgspec.Struct, array_like=True):
    """One change in what an item costs. Stored data: add fields at the end, with defaults."""

    type: EntryType
    item: int | None
    place: Place
    amount: int
    points: int | None


class Posting(msgspec.Struct, array_like=True, kw_only=True):
    """The entries of one commit. Stored data: add fields at the end, with defaults."""

    # The record's revision after this commit.
    revision: int
    entries: list[Entry]
    client: str | None
    customer: bytes
    labels: list[bytes]
    is_first: bool
    is_top_up: bool
    imported: bool
    opening: bool
    # If the order has changed route: where it was counted, and where it is now.
    moved: tuple[list[Place], list[Place]] | None


class Dimension(StrEnum):
    """What totals are kept by, besides metadata keys. The values are stored data."""

    PROVIDER = "p"
    REWARD = "r"
    CLIENT = "a"
    CUSTOMER = "c"


class Group(NamedTuple):
    dimension: str
    # Empty for entries that have no value. Under a metadata key, empty stands instead for all
    # entries that have the key.
    value: str
    currency: str


def posting_between(
    before: Charges | None, after: Charges, *, revision: int, client: str, opening: bool = False
) -> Posting | None:
    was = before.by_item if before else {}
    entries = list(_changes(was, after.by_item) if was else _first_entries(after))
    if not entries:
        return None
    places = [place for _, place in was], [place for _, place in after.by_item]
    return Posting(
        revision=revision,
        entries=entries,
        # An import is made by an operator, whose name is not for the journal.
        client=None if after.imported else client or None,
        customer=after.customer,
        labels=list(after.labels),
        is_first=not was,
        is_top_up=after.is_top_up,
        imported=after.imported,
        opening=opening,
        moved=places if was and places[0] != places[1] else None,
    )


def tallies(posting: Posting) -> dict[Group, list[int]]:
    """What a posting adds to each group's total, points, orders and top-ups."""
    if posting.imported:
        return {}
    shared = [(Dimension.CLIENT.value, posting.client or "")]
    shared.append((Dimension.CUSTOMER, posting.customer.hex()))
    for label in posting.labels:
        key = label[:LABEL_KEY_SIZE].hex()
        shared += [(key, ""), (key, label[LABEL_KEY_SIZE:].hex())]

    def groups(*places: Place) -> set[Group]:
        return {
            Group(dimension, value, place.currency)
            for place in places
            for dimension, value in (
                (Dimension.PROVIDER, place.provider),
                (Dimension.REWARD, place.reward or ""),
                *shared,
            )
        }

    sums: dict[Group, list[int]] = {}
    is_new_order = posting.is_first and not posting.is_top_up
    for entry in posting.entries:
        for group in groups(entry.place):
            figures = sums.setdefault(group, [0, 0, int(is_new_order), 0])
            figures[0] += entry.amount
            figures[1] += entry.points or 0
            figures[3] += entry.amount * posting.is_top_up
    if posting.moved:
        for places, count in zip(posting.moved, (-1, 1), strict=True):
            for group in groups(*places):
                sums.setdefault(group, [0, 0, 0, 0])[2] += count
    return {group: figures for group, figures in sums.items() if any(figures)}


def _first_entries(charges: Charges) -> Iterator[Entry]:
    kind = EntryType.TOPPED_UP if charges.is_top_up else EntryType.ORDERED
    for (item, place), charge in charges.by_item.items():
        yield Entry(kind, item, place, charge.total, charge.points)
        if charge.void_quantity:
            whole = Charge(charge.total, charge.points, charge.total, charge.points)
            yield from _changes({(item, place): whole}, {(item, place): charge})


def _changes(
    before: Mapping[tuple[int | None, Place], Charge],
    after: Mapping[tuple[int | None, Place], Charge],
) -> Iterator[Entry]:
    for key in {**before, **after}:
        old, new = before.get(key), after.get(key)
        amount = (new.net_total if new else 0) - (old.net_total if old else 0)
        points = _difference(old.net_points if old else None, new.net_points if new else None)
        if old is None or new is None:
            yield Entry(EntryType.REPRICED, *key, amount, points)
        elif amount or points:
            yield Entry(_type_of_change(old, new), *key, amount, points)


def _difference(old: int | None, new: int | None) -> int | None:
    return None if old is None and new is None else (new or 0) - (old or 0)


def _type_of_change(old: Charge, new: Charge) -> EntryType:
    if new.void_quantity > old.void_quantity:
        return EntryType.REFUNDED if new.bought else EntryType.RELEASED
    # Units that had been given up have turned out to be bought after all.
    return EntryType.ORDERED if new.void_quantity < old.void_quantity else EntryType.REPRICED
