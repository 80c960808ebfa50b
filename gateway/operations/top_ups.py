"""What a top-up costs the programme, and the limits that it must keep within."""

from collections.abc import Callable
from datetime import date

from gateway.config import ProgrammeSettings
from gateway.ledger.postings import Charge, Charges, Place
from gateway.ledger.records import Indexes
from gateway.ledger.rules import Conditions
from gateway.ledger.transaction import ReadSet
from gateway.ledger.values import Versioned
from gateway.lib.days import day_at
from gateway.lib.errors import Unprocessable
from gateway.operations.records import OperationRecord
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.rules import recipient_limits, spend_limits, top_up_index
from schemas.money import Money
from schemas.operations import OperationKind


def charge_for(amount: Money, programme: ProgrammeSettings) -> Money:
    """In the programme's currency, with no markup. Raises Unprocessable if it is too large."""
    most, approval = programme.limits.per_top_up, programme.approval
    is_counted = programme.limits.include_top_ups and programme.limits.has_running_total
    is_limited = most is not None or approval is not None or is_counted
    if not is_limited and amount.currency not in programme.exchange_rates:
        return amount
    currency, rate = programme.exchange(amount.currency)
    charged = Money.rounded(amount.amount * rate, currency)
    if most is not None and charged.amount > most:
        limit = Money.rounded(most, currency)
        detail = f"This top-up, {charged}, is over the programme's limits.per_top_up of {limit}."
        raise Unprocessable("spend_limit_exceeded", detail)
    # A top-up cannot wait for approval, so it must not be a way around the approval threshold.
    if approval and charged.amount > approval.above:
        limit = Money.rounded(approval.above, currency)
        detail = f"This top-up, {charged}, is over approval.above, {limit}. Place an order instead."
        raise Unprocessable("approval_required", detail)
    return charged


def day_counted(charged: Money, programme: ProgrammeSettings, now: float) -> date | None:
    """The day whose limits a new top-up counts against, if any."""
    is_counted = programme.limits.include_top_ups and charged.currency == programme.currency
    return day_at(now, programme.time_zone) if is_counted else None


def count_against_limits(operation: OperationRecord, indexes: Indexes) -> None:
    """Adds a top-up to the counters that orders use, and lists it under its order."""
    if (amount := operation.counted) and operation.local_day:
        counters = spend_limits.counters(amount.currency, operation.local_day)
        indexes.spend = dict.fromkeys(counters.values(), amount.minor_units)
        if operation.order_id:
            top_up = top_up_index.TopUp(operation.created_at, amount)
            indexes.entries.add(top_up_index.entry_for(operation.order_id, operation.key, top_up))


class TopUpLimits:
    """Judges a new top-up by the limits for the day, the month and its order's recipient."""

    def __init__(
        self, orders: OrderRepository, settings_of: Callable[[str], ProgrammeSettings | None]
    ) -> None:
        self._orders = orders
        self._settings_of = settings_of

    async def check(self, top_up: OperationRecord) -> Conditions:
        conditions, programme = Conditions(), self._settings_of(top_up.programme)
        if programme and top_up.local_day and (amount := top_up.counted):
            conditions.limits = spend_limits.limits_on(lambda: amount, top_up.local_day, programme)
            if top_up.order_id and recipient_limits.counts_top_ups(programme):
                await self._check_recipient(top_up, amount, programme, conditions.read_set)
        return conditions

    async def _check_recipient(
        self,
        top_up: OperationRecord,
        amount: Money,
        programme: ProgrammeSettings,
        read_set: ReadSet,
    ) -> None:
        orders = self._orders
        order = await orders.get(top_up.programme, str(top_up.order_id))
        orders.rely_on(order, read_set)  # a correction could give it to another person
        if not (theirs := await self._orders_of_recipient(order, read_set)):
            return
        award = recipient_limits.Award(top_up.created_at, amount.amount, orders=0)
        had = recipient_limits.orders_near(award.at, theirs, programme, orders, read_set)
        records = [each.record for each in theirs]
        had += await recipient_limits.top_ups_of(records, programme, orders, read_set)
        for limit in programme.limits.per_recipient:
            recipient_limits.require_room(award, had, limit, programme.currency)

    async def _orders_of_recipient(
        self, order: Versioned[OrderRecord], read_set: ReadSet
    ) -> list[Versioned[OrderRecord]]:
        """With the order itself, unless it was placed for nobody."""
        orders, record = self._orders, order.record
        recipient = orders.recipient_of(record)
        if recipient is None and not record.lacks_request:
            return []
        theirs = [order]
        if recipient:
            if not record.recipient.id:
                await orders.require_indexed(record.programme)
            listed = orders.walk(record.programme, recipient, read_set=read_set)
            theirs += [it async for it in listed if orders.recipient_of(it.record) == recipient]
        if prefix := recipient_limits.recovered_prefix(record, orders):
            theirs += [it async for it in orders.walk(record.programme, prefix, read_set=read_set)]
        return list({each.record.key: each for each in theirs}.values())


def charges_of(operation: OperationRecord) -> Charges | None:
    """A top-up costs its amount once it is known to have been made."""
    amount = operation.charged or operation.amount
    if operation.kind is not OperationKind.TOP_UP or amount is None:
        return None
    charge = Charge(amount.minor_units, None, amount.minor_units, None)
    made = (step for step in operation.parts if step.succeeded)
    return Charges(
        {(None, Place(step.provider, None, amount.currency)): charge for step in made},
        is_top_up=True,
    )
