"""Listed orders that are nobody's, held back while our own records may yet explain them."""

from gateway.admin.reconciliation.owners import Owner
from gateway.admin.reconciliation.results import Tally
from gateway.ledger.send_state import Phase
from providers.matching import CLOCK_SLACK, resembles
from providers.orders import ProviderOrder, Search
from schemas.reconciliation import MAX_DISCREPANCIES, Discrepancy


class UnknownOrders:
    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._held: dict[str, tuple[ProviderOrder, Discrepancy]] = {}

    def add(self, seen: ProviderOrder, detail: str) -> None:
        if len(self._held) < MAX_DISCREPANCIES:
            unknown = Discrepancy(kind="unknown", provider_order_id=seen.id, detail=detail)
            self._held[seen.id] = seen, unknown
        else:
            self._tally.count("unknown")

    def explain_by(self, owner: Owner, *, is_recent: bool) -> None:
        """An order that hides our reference is nobody's until its reply is in, or it is linked."""
        part = owner.part
        if is_recent and part.provider_order_id:
            self._held.pop(part.provider_order_id, None)
        if part.send_state.phase is Phase.CLAIMED:
            in_flight = Search(owner.order.placement(part), owner.first_sent_at)
            for seen, _ in list(self._held.values()):
                if not seen.reference and resembles(seen, in_flight, CLOCK_SLACK):
                    del self._held[seen.id]
        for candidate in part.candidates:
            if held := self._held.get(candidate.provider_order_id):
                seen, detail = held[0], "it has no reference, and looks like this order"
                self._held[seen.id] = seen, owner.discrepancy("unknown", seen.id, detail=detail)

    def report(self) -> None:
        for _, unknown in self._held.values():
            self._tally.add(unknown)
