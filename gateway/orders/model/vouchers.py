"""Which of an item's assets belong together. No provider says, so it is read from their order."""

from collections import Counter
from collections.abc import Hashable, Sequence

from gateway.orders.model.codes import status_of
from gateway.orders.model.records import ItemRecord
from schemas.codes import IssuedStatus


def vouchers_of(item: ItemRecord) -> list[list[int]]:
    """The indexes of the item's valid assets, with those of one unit (a code, its PIN) together."""
    kinds = [(asset.type, asset.label) for asset in item.assets]
    units = _units(kinds)
    size = max(map(len, units), default=0)
    valid = [[i for i in unit if status_of(item, i) is IssuedStatus.VALID] for unit in units]
    whole = [unit for unit in valid if len(unit) == size]
    partial = [unit for unit in valid if 0 < len(unit) < size]
    # A replacement is stored last, apart from the PIN that it kept. They are joined only if no
    # other pairing is possible.
    rest = [index for unit in partial for index in unit]
    if rest and len({kinds[index] for index in rest}) == len(rest):
        partial = [rest]
    return whole + partial


def _units(kinds: Sequence[Hashable]) -> list[list[int]]:
    """Assets come unit by unit, or kind by kind: every code, and then every link.

    Either way, as far as there are equally many of each kind, the nth of each go together. Beyond
    that, a kind that recurs begins a new unit.
    """
    seen, nth, even = Counter(dict.fromkeys(kinds, 0)), [], 0
    for count, kind in enumerate(kinds, 1):
        nth.append(seen[kind])
        seen[kind] += 1
        if len(set(seen.values())) == 1:
            even = count
    units: list[list[int]] = []
    for index, kind in enumerate(kinds):
        if index < even:
            units += [[]] if nth[index] == len(units) else []
            units[nth[index]].append(index)
        elif index == even or kind in (kinds[each] for each in units[-1]):
            units.append([index])
        else:
            units[-1].append(index)
    return units
