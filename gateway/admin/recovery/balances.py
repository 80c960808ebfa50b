"""The top-ups and redeems that providers show since a backup, and that the store lacks.

They carry no reference and are in no list, so each voucher's history has to be read.
"""

import heapq
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from gateway.connections import Connection, Connections
from gateway.ledger.records import BY_UPDATE, as_datetime
from gateway.ledger.registry import Registry
from gateway.operations.repository import OperationRepository
from gateway.orders.model.handover import valid_assets
from gateway.orders.repository import OrderRepository
from providers.calls import read_each
from providers.errors import ProviderError
from providers.matching import CLOCK_SLACK
from schemas.features import Feature
from schemas.money import Money

VOUCHERS_READ = 200


class BalanceChange(NamedTuple):
    at: datetime | None
    connection: str
    order_id: str
    # The provider's own word for it.
    type: str
    amount: Money | None


@dataclass
class BalanceReport:
    changes: list[BalanceChange] = field(default_factory=list)
    # Vouchers that were beyond the number to read, or whose history could not be read.
    not_read: int = 0


class _Voucher(NamedTuple):
    updated_at: float
    programme: str
    order_id: str
    connection: str
    code: str


class BalanceCheck:
    """Reads the histories of the store's vouchers, for changes that no operation explains."""

    def __init__(
        self,
        orders: OrderRepository,
        operations: OperationRepository,
        connections: Connections,
        registry: Registry,
    ) -> None:
        self._orders = orders
        self._operations = operations
        self._connections = connections
        self._registry = registry

    async def run(self, since: float, *, most: int = VOUCHERS_READ) -> BalanceReport:
        """Reads the `most` vouchers whose orders changed last."""
        report = BalanceReport()
        vouchers = await self._latest(most, report)

        async def read(voucher: _Voucher) -> None:
            connection = self._connections[voucher.connection]
            try:
                report.changes += await self._changes(voucher, connection, since)
            except ProviderError:
                report.not_read += 1

        await read_each(read, vouchers)
        report.changes.sort(key=lambda each: each.at or as_datetime(since))
        return report

    async def _latest(self, most: int, report: BalanceReport) -> list[_Voucher]:
        able = {name for name, it in self._connections.items() if it.supports(Feature.CODE_LOOKUP)}
        latest: list[_Voucher] = []
        for programme in self._registry.programmes if able else ():
            async for versioned in self._orders.walk(programme, BY_UPDATE):
                order = versioned.record
                for part in (each for each in order.parts if each.provider in able):
                    assets = (asset for item in part.items for asset in valid_assets(item))
                    for code in (asset.value for asset in assets if asset.type == "code"):
                        voucher = _Voucher(
                            order.updated_at, programme, order.id, part.provider, code
                        )
                        heapq.heappush(latest, voucher)
                while len(latest) > most:
                    heapq.heappop(latest)
                    report.not_read += 1
        return latest

    async def _changes(
        self, voucher: _Voucher, connection: Connection, since: float
    ) -> list[BalanceChange]:
        details = await connection.adapter.look_up_code(voucher.code)
        earliest = as_datetime(since) - CLOCK_SLACK
        events = [
            event
            for event in (details.history if details else ())
            if event.type != "activation" and (event.at is None or event.at >= earliest)
        ]
        if not events:
            return []
        operations = await self._operations.of_order(voucher.programme, voucher.order_id)
        steps = (step for each in operations for step in each.record.parts)
        known = {step.balance_event.id for step in steps if step.balance_event}
        return [
            BalanceChange(it.at, connection.current_name, voucher.order_id, it.type, it.amount)
            for it in events
            if it.id not in known
        ]
