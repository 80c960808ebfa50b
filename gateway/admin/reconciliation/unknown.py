"""Listed orders that are nobody's, set aside while our own records may yet explain them."""

from gateway.admin.reconciliation.owners import Owner
from gateway.admin.reconciliation.results import Tally
from gateway.ledger.send_state import Phase
from providers.matching import CLOCK_SLACK, resembles
from providers.orders import ProviderOrder, Search
from schemas.reconciliation import MAX_DISCREPANCIES, Discrepancy


class UnknownOrders:
    """Collects listed orders that have no owner, and reports those that no record explains."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._pending: dict[str, tuple[ProviderOrder, Discrepancy]] = {}

    def add(self, seen: ProviderOrder, detail: str) -> None:
        if len(self._pending) < MAX_DISCREPANCIES:
            unknown = Discrepancy(kind="unknown", provider_order_id=seen.id, detail=detail)
            self._pending[seen.id] = seen, unknown
        else:
            self._tally.count("unknown")

    def explain_by(self, owner: Owner, *, is_recent: bool) -> None:
        """Drops or annotates the unknown orders that this fulfilment may account for.

        An order that lacks our reference has no owner until its create reply is stored, or it is
        linked.
        """
        part = owner.part
        if is_recent and part.provider_order_id:
            self._pending.pop(part.provider_order_id, None)
        if part.send_state.phase is Phase.CLAIMED:
            in_flight = Search(owner.order.placement(part), owner.first_sent_at)
            for seen, _ in list(self._pending.values()):
                if not seen.reference and resembles(seen, in_flight, CLOCK_SLACK):
                    del self._pending[seen.id]
        for candidate in part.candidates:
            if pending := self._pending.get(candidate.provider_order_id):
                seen, detail = pending[0], "it has no reference, and looks like this order"
                self._pending[seen.id] = seen, owner.discrepancy("unknown", seen.id, detail=detail)

    def report(self) -> None:
        for _, unknown in self._pending.values():
            self._tally.add(unknown)
