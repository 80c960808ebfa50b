"""How far down GiftPro's list of orders, which is newest first, a search has to read."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta

from providers.giftpro.paging import ORDERS_PER_PAGE
from providers.orders import ProviderOrder, Search

# How many orders past its match or its bookmark a search reads, for one that has joined the list
# below orders that were already there.
MARGIN = ORDERS_PER_PAGE // 2
# GiftPro's times are in whole seconds, and a send is timed by the store's clock.
TIME_MARGIN = timedelta(seconds=2)


class Progress:
    """How far one reading of the order list has got, and whether that settles its searches."""

    def __init__(self, searches: Sequence[Search]) -> None:
        self._searches = searches
        # Where in the list each order was first seen. A new order pushes the others on to the next
        # page.
        self._places: dict[str, int] = {}
        self._references: dict[str | None, int] = {}
        # GiftPro's clock is no further behind ours than its newest order is, whatever its zone.
        self._most_behind: timedelta | None = None
        self._read_back_to: datetime | None = None

    def add(self, orders: Iterable[ProviderOrder]) -> None:
        for order in orders:
            if order.created_at:
                if self._most_behind is None:
                    self._most_behind = datetime.now(UTC) - order.created_at
                self._read_back_to = order.created_at
            # The key includes the order's time, since another account may have an order under the
            # same id.
            place = self._places.setdefault(f"{order.id} {order.created_at}", len(self._places))
            self._references[order.reference] = place

    @property
    def bookmark(self) -> str | None:
        """The newest order seen, at which a later search can stop."""
        return next(iter(self._places), None)

    @property
    def unmatched(self) -> list[Search]:
        return [search for search in self._searches if self._match_for(search) is None]

    @property
    def is_enough(self) -> bool:
        return all(map(self._is_answered, self._searches))

    def _is_answered(self, search: Search) -> bool:
        if self._is_well_past(self._places.get(search.bookmark or "")):
            return True
        return self._is_well_past(self._match_for(search)) and self._is_back_before(search.sent_at)

    def _is_well_past(self, place: int | None) -> bool:
        return place is not None and place + MARGIN < len(self._places)

    def _is_back_before(self, sent_at: datetime) -> bool:
        """Whether the list has been read back past a send, so that no order from it is lower."""
        if self._read_back_to is None or self._most_behind is None:
            return False
        return self._read_back_to + self._most_behind + TIME_MARGIN < sent_at

    def _match_for(self, search: Search) -> int | None:
        return None if search.resent else self._references.get(search.placement.reference)
