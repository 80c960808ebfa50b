"""A stored order as callers, and as webhooks, see it."""

from collections.abc import Mapping
from typing import Any

from msgspec import UNSET

from gateway.ledger.records import as_datetime
from gateway.orders.model.codes import status_of
from gateway.orders.model.handover import handover_of
from gateway.orders.model.lines import LineAmounts, sum_points
from gateway.orders.model.records import FulfilmentRecord, ItemRecord, OrderRecord
from gateway.orders.views.hold import hold_event, hold_view
from gateway.orders.views.masking import codes_in, masked
from schemas.codes import IssuedCode, IssuedStatus
from schemas.events import FulfilmentEvent, ItemEvent, OrderEvent
from schemas.handover import Handover, PlannedHandover
from schemas.lifecycle import Status
from schemas.money import ZERO, Money
from schemas.orders import Fulfilment, Item, Order


def order_view(order: OrderRecord) -> Order:
    lines, codes = order.lines(), codes_in(order)
    return Order(
        id=order.id,
        programme=order.programme,
        reference=order.reference,
        status=order.status,
        payment_status=order.payment_status,
        needs_review=order.needs_review,
        imported=order.imported,
        recovered=order.recovery is not None,
        version=order.version,
        customer=order.customer,
        recipient=order.recipient,
        metadata=order.metadata,
        cost=order.cost,
        total=order.total,
        points=sum_points([line.points for line in lines.values()]),
        net_total=order.net_total(lines),
        net_points=sum_points([line.net_points for line in lines.values()]),
        items=[
            Item(
                id=order.item_id(item),
                fulfilment_id=fulfilment.id,
                reward=item.reward,
                variant=item.sourcing.variant,
                name=item.sourcing.name,
                quantity=item.quantity,
                value=item.value or item.sourcing.value,
                status=item.status,
                codes=item.codes,
                tracking=item.tracking,
                parcels=item.parcels,
                product=item.sourcing.product,
                handover=handover_view(item),
                **_amounts(item, lines),
            )
            for fulfilment, item in _as_requested(order)
        ],
        fulfilments=[
            Fulfilment(
                id=fulfilment.id,
                provider=fulfilment.provider,
                provider_order_id=fulfilment.provider_order_id,
                status=fulfilment.status,
                provider_status=fulfilment.provider_status,
                reason=fulfilment.reason and masked(fulfilment.reason, codes),
                **_tracking(fulfilment),
                cost=Money(sum((i.cost for i in fulfilment.items), ZERO), order.cost.currency),
                provider_cost=fulfilment.provider_cost,
                needs_review=bool(fulfilment.flags),
                dispatch_due=fulfilment.dispatch_due,
                provider_order_number=fulfilment.provider_order_number,
            )
            for fulfilment in order.parts
        ],
        history=[masked(entry, codes) for entry in order.history],
        created_at=as_datetime(order.created_at),
        updated_at=as_datetime(order.updated_at),
        hold=hold_view(order.hold, order) if order.hold else None,
        batch=order.batch,
    )


def handover_view(item: ItemRecord) -> Handover | None:
    if (handover := handover_of(item)) is None:
        return None
    at = as_datetime(handover.at) if handover.at else None
    return Handover(by=handover.by, status=handover.status, at=at)


def planned_handovers(order: OrderRecord) -> list[PlannedHandover]:
    return [
        PlannedHandover(
            by=item.sourcing.handover.by,
            on_failover=sorted({each.handover.by for each in item.fallbacks if each.handover}),
        )
        for _, item in _as_requested(order)
        if item.sourcing.handover
    ]


def codes_view(order: OrderRecord) -> list[IssuedCode]:
    """An order's codes, the valid ones first."""
    codes = (
        IssuedCode(
            item_id=order.item_id(item),
            type=asset.type,
            value=asset.value,
            label=asset.label,
            valid_from=asset.valid_from,
            expires_at=asset.expires_at,
            grace_expires_at=asset.grace_expires_at,
            status=status_of(item, at),
            instructions=item.instructions,
            terms=item.terms,
        )
        for _, item in _as_requested(order)
        for at, asset in enumerate(item.assets)
    )
    return sorted(codes, key=lambda code: code.status is not IssuedStatus.VALID)


def event_view(order: OrderRecord) -> OrderEvent:
    lines = order.lines()
    return OrderEvent(
        id=order.id,
        programme=order.programme,
        reference=order.reference,
        version=order.version,
        status=order.status,
        payment_status=order.payment_status,
        needs_review=order.needs_review,
        cost=order.cost,
        total=order.total,
        points=sum_points([line.points for line in lines.values()]),
        net_total=order.net_total(lines),
        net_points=sum_points([line.net_points for line in lines.values()]),
        items=[
            ItemEvent(
                id=order.item_id(item),
                fulfilment_id=fulfilment.id,
                reward=item.reward,
                variant=item.sourcing.variant,
                quantity=item.quantity,
                status=item.status,
                codes=item.codes,
                tracking=item.tracking,
                parcels=item.parcels,
                product=item.sourcing.product,
                **_amounts(item, lines),
            )
            for fulfilment, item in _as_requested(order)
        ],
        fulfilments=[
            FulfilmentEvent(
                id=fulfilment.id,
                provider=fulfilment.provider,
                provider_order_id=fulfilment.provider_order_id,
                status=fulfilment.status,
                reason=fulfilment.reason.code if fulfilment.reason else None,
                **_tracking(fulfilment),
                provider_cost=fulfilment.provider_cost,
            )
            for fulfilment in order.parts
        ],
        hold=hold_event(order.hold, order) if order.hold else UNSET,
    )


def event_fields(order: OrderRecord) -> list[object]:
    """What earns an event when it changes. A queued fulfilment's retries do not."""
    return [
        (
            fulfilment.provider,
            fulfilment.provider_order_id,
            fulfilment.payment_status,
            fulfilment.provider_cost,
            fulfilment.flags,
            [
                (item.status, item.codes, _announced(item), item.parcels)
                for item in fulfilment.items
            ],
        )
        for fulfilment in order.parts
        if fulfilment.status is not Status.QUEUED
    ]


def line_fields(order: OrderRecord) -> list[object]:
    """What else earns an event, even while queued: an item's product, amounts and codes."""
    return [
        (item.sourcing.product, item.total, item.void_quantity, item.withdrawn_assets)
        for item in order.items
    ]


def _announced(item: ItemRecord) -> list[object]:
    """The fields of an item's codes that earn an event when they change.

    The end of a grace period is left out, or an upgrade would announce every code that has one.
    """
    return [(asset.type, asset.value, asset.label, asset.expires_at) for asset in item.assets]


def _amounts(item: ItemRecord, lines: Mapping[int, LineAmounts]) -> dict[str, Any]:
    line = lines.get(item.position)
    return line._asdict() if line else {"void_quantity": item.void_quantity}


def _as_requested(order: OrderRecord) -> list[tuple[FulfilmentRecord, ItemRecord]]:
    pairs = [(fulfilment, item) for fulfilment in order.parts for item in fulfilment.items]
    return sorted(pairs, key=lambda pair: pair[1].position)


def _tracking(fulfilment: FulfilmentRecord) -> dict[str, Any]:
    parcels = fulfilment.parcels
    return {"tracking": parcels[0] if parcels else None, "parcels": parcels}
