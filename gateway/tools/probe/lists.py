"""The generic probes of a provider's existing orders."""

import secrets
from datetime import UTC, datetime, timedelta

from gateway.tools.probe.failures import failed
from gateway.tools.probe.privacy import Privacy
from providers.orders import Concern, Placement, ProviderOrder, Search
from providers.probing import NO_SETTING, Evidence, NotTested, ProbeResult, confirmed, contradicted
from schemas.features import Feature
from schemas.requests import Customer, Recipient

MOST_ORDERS = 500
MOST_READ_IN_FULL = 10
# Past any time zone, and the slack that an adapter allows for one.
_SURELY_FUTURE = timedelta(days=3)


class ListProbes:
    """The probes that list, read and search the orders that a provider already has."""

    def __init__(self, evidence: Evidence, *, days: int) -> None:
        self._evidence = evidence
        self._adapter = evidence.adapter
        self._days = days
        self._since = datetime.now(UTC) - timedelta(days=days)
        self.error: Exception | None = None

    async def order_list(self) -> ProbeResult:
        if not any(map(self._adapter.supports, (Feature.ORDER_FEED, Feature.IMPORT_ORDERS))):
            raise NotTested("the adapter has no list of orders")
        evidence = self._evidence
        start = len(evidence.exchanges)
        try:
            evidence.orders = await self._listed(self._since)
        except Exception as error:
            self.error = error
            fix = "ask the vendor to let these credentials list orders"
            return failed("it could not be read", error, evidence.exchanges[start:], fix=fix)
        purchase, count = evidence.purchase, len(evidence.orders)
        ours = {purchase.order.id} if purchase and purchase.sent_at >= self._since else set()
        if count < MOST_ORDERS and ours - {order.id for order in evidence.orders}:
            fix = "probe again later; if it only lags, set poll_overlap above the lag"
            return contradicted("it lacks the probe's own order", fix=fix)
        if not count:
            raise NotTested(f"it shows no order in the last {self._days} days")
        return confirmed(f"orders read from the last {self._days} days: {count}")

    async def order_read(self) -> ProbeResult:
        """Reads some listed orders in full, and keeps each in place of its shorter list entry."""
        orders, faults = self._some_orders(), []
        for at, listed in enumerate(orders[:MOST_READ_IN_FULL]):
            seen = await self._adapter.read_order(listed.id, since=self._since)
            orders[at] = seen or listed
            if seen is None or seen.partial:
                faults.append(f"order {listed.id}: {'read in part' if seen else 'not found'}")
        count = min(len(orders), MOST_READ_IN_FULL)
        if faults:
            found = f"{len(faults)} of {count} listed orders could not be read in full"
            return contradicted(found, fix=NO_SETTING, examples=faults)
        return confirmed(f"listed orders read in full, by id: {count}")

    async def date_filter(self) -> ProbeResult:
        dated = [(x.created_at, x.id) for x in self._some_orders() if x.created_at]
        if await self._listed(datetime.now(UTC) + _SURELY_FUTURE):
            found = "a list of orders from a future date is not empty, so the date is ignored"
            return contradicted(found, fix=f"every look-up reads all orders; {NO_SETTING}")
        if not dated:
            raise NotTested("no order says when it was made")
        made_at, newest = max(dated)
        overlap = timedelta(seconds=self._adapter.settings.poll_overlap)
        if all(order.id != newest for order in await self._listed(made_at - overlap)):
            found = "a list from just before the newest order was made leaves it out"
            return contradicted(found, fix="raise poll_overlap, by the hours that the zones differ")
        return confirmed("a list from just before an order has it, and one from a future date none")

    async def search(self) -> ProbeResult:
        """Searches as after a lost reply, for an order that was never sent."""
        reference = f"probe{secrets.token_hex(8)}"
        placement = Placement(
            reference=reference, customer=Customer(id=reference), recipient=Recipient(), lines=[]
        )
        start = len(self._evidence.exchanges)
        try:
            found = await self._adapter.find_orders([Search(placement, datetime.now(UTC))])
        except Exception as error:
            exchanges = self._evidence.exchanges[start:]
            fix = "lost replies need an operator until it works; ask the vendor"
            return failed("a search by reference failed", error, exchanges, fix=fix)
        if (finding := found.get(reference)) and (finding.matches or finding.failed):
            what = "found an order" if finding.matches else "was cut short"
            return contradicted(f"a search for an unused reference {what}", fix=NO_SETTING)
        return confirmed("a search for an unused reference ended, and found nothing")

    async def statuses(self) -> ProbeResult:
        orders = list(self._evidence.orders)
        if purchase := self._evidence.purchase:
            orders += filter(None, (purchase.order, purchase.after_cancel))
        unfamiliar = [order for order in orders if Concern.UNFAMILIAR_STATUS in order.concerns]
        if unfamiliar:
            words = sorted({order.provider_status or "" for order in unfamiliar})
            quoted = ", ".join(filter(Privacy(self._evidence).may_quote, words))
            return contradicted(
                f"{len({order.id for order in unfamiliar})} orders have a status that the adapter "
                f"lacks{f': {quoted}' if quoted else ''}",
                fix=f"each such order needs review; {NO_SETTING}",
                examples=sorted({f"order {x.id}: {x.provider_status}" for x in unfamiliar}),
            )
        if not (known := {order.provider_status for order in orders if order.provider_status}):
            raise NotTested("no order with a status was seen")
        return confirmed(f"statuses seen, all known to the adapter: {len(known)}")

    def _some_orders(self) -> list[ProviderOrder]:
        if not self._evidence.orders:
            raise NotTested("no order was listed")
        return self._evidence.orders

    async def _listed(self, since: datetime) -> list[ProviderOrder]:
        # The feed comes first: an import may filter by date itself, and hide what the vendor did.
        if self._adapter.supports(Feature.ORDER_FEED):
            return (await self._adapter.changed_orders(since))[:MOST_ORDERS]
        orders = []
        async for order in self._adapter.all_orders_since(since):
            orders.append(order)
            if len(orders) == MOST_ORDERS:
                break
        return orders
