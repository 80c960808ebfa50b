"""Making an order's record from the providers' copies of it. Plain edits of a record: no I/O.

A provider knows what it sold, to whom and for how much. It does not know the points, reference,
metadata or named rewards, nor any part that was never sent. Those stay empty until a replay.
"""

from typing import NamedTuple

from gateway.catalogue.pricing import Terms
from gateway.config import ProgrammeSettings
from gateway.connections import Connection
from gateway.ledger.records import UNKNOWN_REQUEST
from gateway.ledger.send_state import Phase, SendState
from gateway.orders.model.records import NO_CURRENCY, FulfilmentRecord, OrderRecord, Recovery
from gateway.orders.repository import OrderRepository
from gateway.orders.rules import spend_limits
from gateway.orders.tracking.poller import apply_observation
from gateway.orders.tracking.recovered import item_for
from providers.orders import ProviderOrder
from schemas.money import ZERO, Money
from schemas.requests import OrderOptions


class Copy(NamedTuple):
    """A provider's order that has a fulfilment's id as its reference, and when it was read."""

    connection: Connection
    seen: ProviderOrder
    taken_at: float


def new_order(
    programme: str, key: str, settings: ProgrammeSettings, recovery: Recovery, now: float
) -> OrderRecord:
    """It has no fulfilment yet. It is priced by today's markup and exchange rates."""
    currency = settings.currency
    nothing = Money.rounded(ZERO, currency) if currency else Money(ZERO, NO_CURRENCY)
    order = OrderRecord(
        key=key,
        programme=programme,
        fingerprint=UNKNOWN_REQUEST,
        client="",
        created_at=now,
        updated_at=now,
        parts=[],
        terms=Terms(markup=settings.markup, rates=dict(settings.exchange_rates)),
        cost=nothing,
        total=nothing,
        recovery=recovery,
    )
    order.note(None, now, type="created", code="recovered")
    return order


def add_copies(
    order: OrderRecord,
    copies: list[Copy],
    settings: ProgrammeSettings,
    repository: OrderRepository,
    now: float,
) -> None:
    """Gives an order that lacks its request a fulfilment for each copy, or updates it."""
    if not (order.lacks_request and order.recovery):
        return
    for connection, seen, taken_at in copies:
        part = order.part(str(seen.reference))
        if part is None:
            part = _add_fulfilment(order, connection, seen, order.recovery.since, now)
            order.local_day = spend_limits.local_day(order.created_at, settings)
        if part.provider == connection.name:
            _take_people(order, order.recovery, seen, repository)
            apply_observation(order, part, seen, connection, taken_at, now)


def _add_fulfilment(
    order: OrderRecord, connection: Connection, seen: ProviderOrder, since: float, now: float
) -> FulfilmentRecord:
    made_at = min(seen.created_at.timestamp(), now) if seen.created_at else since
    part = FulfilmentRecord(
        id=str(seen.reference),
        provider=connection.name,
        send_state=SendState(
            phase=Phase.SETTLED, attempts=1, first_sent_at=made_at, last_sent_at=made_at
        ),
        items=[item_for(order, connection.name, "unknown", "Unknown items", 1)],
        provider_order_id=seen.id,
        placed_at=made_at,
        unknown=["items", "quantity", "cost"],
    )
    order.parts = sorted([*order.parts, part], key=lambda each: each.id)
    # A provider's clock may be wrong, but the order is no older than the backup that lacks it.
    order.created_at = min(order.created_at, max(made_at, since))
    return part


def _take_people(
    order: OrderRecord, recovery: Recovery, seen: ProviderOrder, repository: OrderRepository
) -> None:
    if order.erased:
        return
    if (email := seen.recipient.email) and not recovery.recipient_hashes:
        names = dict.fromkeys([None, seen.recipient.name])
        recovery.recipient_hashes = [repository.recovered_for(email, name) for name in names]
    # An erasure finds orders by the customer's id, so without one no details are kept.
    if seen.customer.id and not order.customer.id:
        order.customer, order.recipient = seen.customer, seen.recipient
        order.options = OrderOptions(delivery_instructions=seen.delivery_instructions)
