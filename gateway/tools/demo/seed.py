"""Sample orders, successful and not, made through the API and the sandbox's faults."""

import itertools
from typing import Any

from gateway.tools.demo.environment import DemoEnvironment
from gateway.tools.demo.settings import REWARD, TREATS
from gateway.tools.demo.walk import order_body

_GOODS = (
    ("gps", "HEADPHONES"),
    ("rewardops", "3011"),
    ("giftpro", "6"),
    ("gps", "CAFE25"),
    ("rewardops", "3051"),
    ("giftpro", "1"),
    ("gps", "SCARF-RED"),
    ("giftpro", "7"),
)
_COST_CENTRES = ("Sales", "Support", "Engineering", "Sales", "Warehouse")


async def seed(demo: DemoEnvironment) -> int:
    """Returns how many orders it placed. It leaves no fault set."""
    numbers = itertools.count(1001)
    placed = []

    async def place(*items: dict[str, Any], **more: str) -> Any:
        number = next(numbers)
        body = order_body(f"award-{number}", *items, customer=10 + number % 9)
        metadata = {"cost_centre": _COST_CENTRES[number % len(_COST_CENTRES)]}
        placed.append(await demo.post("orders", body | more | {"metadata": metadata}))
        return placed[-1]

    async def next_order_meets(provider: str, fault: str, **details: float) -> None:
        await demo.control(provider, "faults", kind=fault, operation="create_order", **details)

    goods = {sku: {"variant": (await demo.variant(name, sku))[0]} for name, sku in _GOODS}
    treat = {"reward": REWARD}

    # Never arrives, and nothing can prove that: a case for review.
    await next_order_meets("gps", "drop_before")
    lost = await place(goods["HEADPHONES"])

    for item in 3 * list(goods.values()):
        await place(item)
    await place(goods["SCARF-RED"], goods["3011"], goods["6"])
    await place(goods["3051"], payment_status="pending")

    # Arrives, but the reply is lost: the gateway finds it, and buys once.
    await next_order_meets("rewardops", "drop_after")
    await place(goods["3011"])
    await next_order_meets("rewardops", "latency", seconds=0.8)
    await place(goods["3051"])

    for word in ("processing", "cancelled"):
        theirs = (await place(goods["SCARF-RED"]))["fulfilments"][0]["provider_order_id"]
        await demo.control("gps", f"orders/{theirs}/status", status=word)

    broken = {"url": f"{demo.receiver_url}/broken", "description": "A receiver that is down"}
    await demo.post("webhooks", broken)

    unwanted = await place(goods["7"])
    await demo.post(f"orders/{unwanted['id']}/cancel", {"reason": "Awarded in error"})

    # Refused: a product fails, while a named reward takes its next route.
    await next_order_meets("giftpro", "refuse")
    await place(goods["1"])
    await next_order_meets(next(iter(TREATS)), "refuse")
    await place(treat)

    await demo.wait_for_order(lost["id"], "needs review", lambda order: order["needs_review"])
    return len(placed)
