"""The rules that weigh an order against others: `limits.per_recipient` and `unique_references`.

Each notes what it read, and the order is committed only if that still stands. So requests that
race, on any number of gateways, are judged one after another.
"""

from collections.abc import Callable

from msgspec.structs import replace

from gateway.config import Config, ProgrammeSettings
from gateway.config.programmes import RecipientLimit
from gateway.ledger.journal_backfill import JournalBackfill
from gateway.ledger.transaction import ReadSet
from gateway.ledger.values import Versioned
from gateway.lib.errors import Unprocessable
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.rules.recipient_limits import amount_in, left_for, shares_a_period
from gateway.orders.rules.spend_limits import OverAllowance
from schemas.money import Money
from schemas.orders import Allowance
from schemas.reading import Fault, Invalid

_WHO = "is required, unless there is an e-mail address: this programme has limits per recipient"


class Admission:
    """Checks an order against the programme's others: recipient limits and unique references."""

    def __init__(self, repository: OrderRepository, config: Callable[[], Config]) -> None:
        self._repository = repository
        self._config = config
        self._backfill = JournalBackfill(repository.store, repository.journal, [repository])

    def applies_to(self, order: OrderRecord) -> bool:
        programme = self._config().programmes.get(order.programme)
        return bool(programme and (programme.limits.per_recipient or programme.unique_references))

    async def check(self, before: OrderRecord | None, after: OrderRecord) -> ReadSet:
        read_set = ReadSet()
        if programme := self._config().programmes.get(after.programme):
            if before is None:
                await self._check_new(after, programme, read_set)
            else:
                await self._check_change(before, after, programme, read_set)
        return read_set

    async def preview(self, order: OrderRecord, programme: ProgrammeSettings) -> list[Allowance]:
        """The recipient's allowances before this order. Raises what placing the order would."""
        return await self._check_new(order, programme, ReadSet())

    async def _check_new(
        self, order: OrderRecord, programme: ProgrammeSettings, read_set: ReadSet
    ) -> list[Allowance]:
        limits = programme.limits.per_recipient
        if limits and not self._repository.recipient_of(order):
            raise Invalid(Fault("recipient.id", _WHO, "required"))
        if limits and not order.recipient.id:
            # An earlier release's order is listed under its address only once it is in the journal.
            await self._backfill.require(order.programme)
        if programme.unique_references and order.reference:
            prefix = self._repository.with_reference(order.reference)
            for other in await self._others(order, prefix, read_set):
                if not other.record.status.costs_nothing:
                    raise Unprocessable(
                        "duplicate_reference",
                        f"Order {other.record.id} has this reference already. "
                        "Read that order, or use another reference.",
                    )
        return await self._check_allowance(order, limits, read_set)

    async def _check_change(
        self,
        before: OrderRecord,
        after: OrderRecord,
        programme: ProgrammeSettings,
        read_set: ReadSet,
    ) -> None:
        """What an order already has is honoured: only a rise, or a new recipient, is judged."""
        if after.imported or after.status.costs_nothing:
            return
        limits, recipient_of = programme.limits.per_recipient, self._repository.recipient_of
        currency = programme.currency
        if recipient_of(before) != recipient_of(after):
            if after.total.currency != currency:
                limits = [replace(each, amount=None) for each in limits if each.orders]
            await self._check_allowance(after, limits, read_set)
        elif amount_in(currency, after) > amount_in(currency, before):
            on_amount = [replace(each, orders=None) for each in limits if each.amount is not None]
            await self._check_allowance(after, on_amount, read_set)

    async def _check_allowance(
        self, order: OrderRecord, limits: list[RecipientLimit], read_set: ReadSet
    ) -> list[Allowance]:
        recipient_of = self._repository.recipient_of
        if not limits or not (recipient := recipient_of(order)):
            return []
        # An address also lists the orders that count against an id.
        listed = await self._others(order, recipient, read_set)
        others = [each for each in listed if recipient_of(each.record) == recipient]
        allowances = []
        for limit in limits:
            left = left_for(order, [each.record for each in others], limit)
            if left.orders == 0:
                raise OverAllowance(f"{limit.orders} order{'s' * (limit.orders != 1)}", limit.days)
            if limit.amount is not None and left.amount:
                if amount_in(left.amount.currency, order) > left.amount.amount:
                    most = Money.rounded(limit.amount, left.amount.currency)
                    raise OverAllowance(str(most), limit.days)
                # Another order could be repriced before the commit, so its version is checked then.
                for other in others:
                    if shares_a_period(order, other.record, limit):
                        read_set.tokens[other.record.key] = other.token
            allowances.append(left)
        return allowances

    async def _others(
        self, order: OrderRecord, prefix: str, read_set: ReadSet
    ) -> list[Versioned[OrderRecord]]:
        """The other orders under an index prefix, oldest first. The list is noted in `read_set`."""
        listed = self._repository.walk(order.programme, prefix, read_set=read_set)
        return [each async for each in listed if each.record.key != order.key]
