"""The generic probes of an order: place it, follow it, and cancel it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime

from gateway.ledger.send_state import Phase
from gateway.ledger.sender import reason_for
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.tools.probe.failures import plain_code
from gateway.tools.probe.ordering import Buyer, ProbeOrder, choices_in
from providers.errors import ProviderError, Refused
from providers.matching import same_text
from providers.orders import Finding, ProviderOrder, Search
from providers.probing import (
    NO_SETTING,
    Evidence,
    NotTested,
    ProbeResult,
    Purchase,
    confirmed,
    contradicted,
)
from schemas.lifecycle import CodesState, Status
from schemas.operations import OperationStatus
from schemas.orders import Reason

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0


class PurchaseProbes:
    """The probes of an order that was just placed. Run `follow` first, and `refund` last."""

    def __init__(
        self,
        evidence: Evidence,
        buyer: Buyer,
        wanted: ProbeOrder,
        order: OrderRecord,
        *,
        sent_earlier: bool,
    ) -> None:
        self._evidence = evidence
        self._adapter = evidence.adapter
        self._buyer = buyer
        self._wanted = wanted
        self._order = order
        self._sent_earlier = sent_earlier
        self._cancel_is_unknown = False

    @property
    def outcome_unknown(self) -> bool:
        return self._cancel_is_unknown or (
            self._part.send_state.outcome_unknown or self._part.send_state.phase is Phase.CLAIMED
        )

    async def follow(self) -> ProbeResult:
        """Polls the order until it has been found by its reference and is finished."""
        async for _ in _turns(self._wanted.wait):
            if not self._part.send_state.attempts and self._part.provider_order_id is None:
                break
            with contextlib.suppress(ProviderError):
                await self._look()
            purchase = self._evidence.purchase
            if purchase and purchase.found_after is not None and not self._part.is_open:
                break
        return self._placed("an earlier run sent it, so this one did not; " * self._sent_earlier)

    async def reference(self) -> ProbeResult:
        purchase = self._purchase()
        if purchase.found_after is not None:
            return confirmed("it came back, and a search by it found the order")
        fix = "every lost reply will need an operator; leave absent_after unset, and ask the vendor"
        if purchase.order.reference != purchase.placement.reference:
            how = "changed" if purchase.order.reference else "missing"
            return contradicted(f"our reference is {how} in the order", fix=fix)
        found = f"the order has our reference, but no search found it in {self._wanted.wait:g} s"
        return contradicted(found, fix=f"probe again with a longer --wait; if it stays so, {fix}")

    async def lag(self) -> ProbeResult:
        if (seconds := self._purchase().found_after) is None:
            raise NotTested("no search found the order")
        found = f"a search had the order within {seconds:.1f} s of sending"
        if seconds < self._adapter.settings.poll_overlap:
            return confirmed(found)
        if self._sent_earlier:
            raise NotTested("only the run that sends an order can time it")
        return contradicted(found, fix=f"set poll_overlap well above {seconds:.0f}")

    async def bill(self) -> ProbeResult:
        purchase = self._purchase()
        if self._part.status.costs_nothing:
            raise NotTested(f"the order is {self._part.status}")
        if (bill := purchase.order.cost) is None:
            raise NotTested("the order states no bill that the adapter can read")
        found = f"billed {bill} on a quote of {purchase.quote}"
        if bill == purchase.quote:
            return confirmed(found)
        fix = "see the adapter's own probes for a setting that corrects the quote"
        if bill.currency == purchase.quote.currency and bill.amount > purchase.quote.amount > 0:
            found += f", {(bill.amount / purchase.quote.amount - 1) * 100:.1f}% more"
            fix += "; bill_tolerance says how much more may pass without review"
        return contradicted(found, fix=fix)

    async def codes(self) -> ProbeResult:
        purchase = self._purchase()
        (item,) = self._part.items
        count = sum(len(line.assets) for line in purchase.order.lines)
        if count:
            return confirmed(f"codes, PINs or links in the order: {count}")
        if item.sourcing.codes is not CodesState.PENDING:
            raise NotTested("this product promises no code")
        if item.status not in (Status.FULFILLED, Status.DELIVERED):
            raise NotTested(f"the order is {item.status}; probe again when it is fulfilled")
        if item.codes is CodesState.SENT_BY_PROVIDER:
            found = "a code was promised, but the provider sent it to the recipient itself"
            return contradicted(found, fix="do not use this product where callers need the code")
        fix = "probe again later; if none comes, ask the vendor how its codes are delivered"
        return contradicted("the order is fulfilled, and has no code", fix=fix)

    async def update(self) -> ProbeResult:
        if (email := self._wanted.new_email) is None:
            raise NotTested("it needs --change-email")
        if same_text(self._purchase().order.recipient.email, email):
            raise NotTested("the order has that address already")
        fix = "an order's details can then be corrected only at the provider"
        try:
            await self._buyer.change_email(self._order, email)
        except Refused as refusal:
            return _unsuccessful("the change was refused", reason_for(refusal), fix)
        if (seen := await self._read()) is None or seen.recipient.email is None:
            raise NotTested("the order shows no e-mail address")
        if not same_text(seen.recipient.email, email):
            return contradicted("the change was taken, but the order does not show it", fix=fix)
        return confirmed("the order shows the new e-mail address")

    async def refund(self) -> ProbeResult:
        if not self._wanted.cancel:
            raise NotTested("it needs --cancel")
        purchase = self._purchase()
        async for _ in _turns(self._wanted.wait):
            step = await self._buyer.cancel(self._order)
            if step.status is not OperationStatus.UNCONFIRMED:
                break
        if step.succeeded or step.acknowledged:
            purchase.after_cancel = await self._read()
        if step.succeeded:
            self._order = await self._buyer.refreshed(self._order)
            return confirmed(f"the cancel was taken, and the order is {self._part.status}")
        self._cancel_is_unknown = step.status is OperationStatus.UNCONFIRMED
        if step.acknowledged:
            what, fix = "was taken, but the order does not show it", "probe again later"
        elif self._cancel_is_unknown:
            what, fix = "has an unknown outcome", "ask the vendor; it is not sent again"
        elif step.status is OperationStatus.QUEUED:
            what, fix = "could not be sent", "probe again to send it"
        else:
            what = f"of an order that is {self._part.status} was refused"
            fix = "ask the vendor in which states it refunds"
        return _unsuccessful(f"the cancel {what}", step.reason, fix)

    @property
    def _part(self) -> FulfilmentRecord:
        return self._order.parts[0]

    def _purchase(self) -> Purchase:
        if self._evidence.purchase is None:
            raise NotTested("the provider has shown no order")
        return self._evidence.purchase

    async def _look(self) -> None:
        self._order = order = await self._buyer.refreshed(self._order)
        part, evidence = self._part, self._evidence
        if (seen := await self._read()) is None:
            return
        if evidence.purchase is None:
            _, offer = choices_in(evidence.listings).get(self._wanted.sku, (None, None))
            evidence.purchase = Purchase(
                placement=order.placement(part),
                offer=offer,
                quote=order.cost,
                sent_at=order.placed_no_earlier_than(part),
                order=seen,
            )
        purchase = evidence.purchase
        purchase.order = seen
        if purchase.found_after is None:
            found = await self._adapter.find_orders([Search(purchase.placement, purchase.sent_at)])
            if seen.id in (match.id for match in found.get(part.id, Finding()).matches):
                purchase.found_after = (datetime.now(UTC) - purchase.sent_at).total_seconds()

    async def _read(self) -> ProviderOrder | None:
        if (order_id := self._part.provider_order_id) is None or self._part.is_mismatched:
            return None
        since = self._order.placed_no_earlier_than(self._part)
        return await self._adapter.read_order(order_id, since=since)

    def _placed(self, note: str) -> ProbeResult:
        part = self._part
        if self._evidence.purchase and part.status is not Status.FAILED:
            return confirmed(f"{note}the provider has the order, which is {part.status}")
        if self.outcome_unknown:
            what = "the order may or may not have been made"
            fix = f"ask the vendor about reference {part.id}; the same command only looks again"
        elif part.status is Status.QUEUED:
            what, fix = "the order could not be sent", "the same command tries again"
        elif part.status is Status.FAILED:
            what, fix = "the order failed", "put the cause right, then order with another --key"
        else:
            what, fix = "the order was made, but cannot be read back", NO_SETTING
        return _unsuccessful(note + what, part.reason, fix)


def _unsuccessful(what: str, reason: Reason | None, fix: str) -> ProbeResult:
    if reason is None:
        return contradicted(what, fix=fix)
    said = [reason.message] if reason.message else []
    return contradicted(f"{what} ({plain_code(reason.code)})", fix=fix, examples=said)


async def _turns(seconds: float) -> AsyncIterator[None]:
    """Yields at once, then ever less often until the time is up."""
    deadline, pause = time.monotonic() + seconds, _FIRST_PAUSE
    yield
    while (left := deadline - time.monotonic()) > 0:
        await asyncio.sleep(min(pause, left))
        pause = min(pause * 2, _LONGEST_PAUSE)
        yield
