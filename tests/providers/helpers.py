from datetime import UTC, datetime
from decimal import Decimal

import httpx
import msgspec

from providers.contract import listings_of, placement_for
from providers.errors import NotSent, Refused
from providers.http import Reply
from schemas.money import Money


def now():
    return datetime.now(UTC)


def money_of(amount, currency="GBP"):
    return Money(Decimal(amount), currency)


async def choices(adapter):
    """Each variant with its offer, by SKU."""
    return {
        variant.sku: (variant, offer)
        for listing in await listings_of(adapter)
        for variant, offer in zip(listing.product.variants, listing.offers, strict=True)
    }


async def order_of(adapter, sku, quantity=1, **changes):
    placement = placement_for(*(await choices(adapter))[sku], quantity)
    return msgspec.structs.replace(placement, **changes)


async def send(adapter, preparing):
    writes = await preparing
    if isinstance(writes, list):
        return [await adapter.http.send(write) for write in writes]
    return await adapter.http.send(writes)


async def read(adapter, order):
    return await adapter.read_order(order.id, since=now())


def outcome_of(write, status, body, headers=None):
    """What an adapter makes of a reply: its result, the code of a definite error, or "unknown"."""
    content = body.encode() if isinstance(body, str) else msgspec.json.encode(body)
    try:
        return write.interpret(Reply(status, httpx.Headers(headers), content))
    except (Refused, NotSent) as definite:
        return definite.code
    except Exception:
        return "unknown"
