"""One order through each provider, by the same requests, reported as it happens."""

from collections.abc import Callable
from typing import Any

import click

from gateway.tools.demo.environment import DemoEnvironment, DemoFailed, until
from gateway.tools.demo.settings import MAILED_REWARD, TREATS
from schemas.lifecycle import CodesState, Status

_SUCCEEDED = (Status.FULFILLED, Status.DELIVERED)
_NO_CODE = {
    CodesState.SENT_BY_PROVIDER: "sent to the recipient by the provider",
    CodesState.NONE: "none for this product",
}


def order_body(reference: str, *items: dict[str, Any], customer: int = 17) -> dict[str, Any]:
    address = {"line1": "1 Sample Street", "city": "Testham", "postcode": "ZZ1 1ZZ"}
    return {
        "reference": reference,
        "customer": {
            "id": f"e-{customer}",
            "name": "Test Customer",
            "email": "customer@example.com",
            "phone": "+44 20 7946 0000",
        },
        "recipient": {"address": address | {"country": "GB"}},
        "items": items,
    }


async def walk(demo: DemoEnvironment, say: Callable[[str], None]) -> None:
    """Raises DemoFailed unless each step has really happened."""

    def report(step: str, what: str) -> None:
        say(f"  {step:<10} {what}")

    for provider in TREATS:
        say(click.style(f"\n{provider}", bold=True))
        await _walk_one(demo, provider, report)
    say(click.style("\nby e-mail", bold=True))
    await _walk_by_email(demo, report)


async def _walk_by_email(demo: DemoEnvironment, report: Callable[[str, str], None]) -> None:
    address, message = "recipient@example.com", "Thank you for all your work on the launch!"
    body = order_body("walk-email", {"reward": MAILED_REWARD, "message": message})
    recipient = {"name": "Test Recipient", "email": address, "country": "GB"}
    order_id = (await demo.post("orders", body | {"recipient": recipient}))["id"]
    report("reward", f'{MAILED_REWARD} has handover = "email"; {order_id} is for {address}')

    mail, *_ = await until(f"order {order_id} is mailed", lambda: demo.mail_to(address))
    code = (await demo.get(f"orders/{order_id}/codes"))["data"][0]["value"]
    if code not in mail["text"] or code not in mail["html"]:
        raise DemoFailed(f"The e-mail for order {order_id} does not have its code.")
    report("inbox", f'"{mail["subject"]}", with the code {code}')


async def _walk_one(
    demo: DemoEnvironment, provider: str, report: Callable[[str, str], None]
) -> None:
    treat = TREATS[provider]
    variant, products = await demo.variant(provider, treat["sku"])
    report("catalogue", f"{products} products")

    body = order_body(f"walk-{provider}", {"variant": variant, "value": treat.get("value")})
    quote = await demo.post("quotes", body)
    price = "{amount} {currency}".format_map(quote["total"])
    report("quote", f"{quote['items'][0]['name']}: {price}, or {quote['points']} points")

    placed = await demo.post("orders", body | {"max_total": quote["total"]})
    order_id = placed["id"]
    report("order", f"{order_id} is {placed['status']}")

    order = await demo.wait_for_order(order_id, "has ended", _has_ended)
    fulfilment = order["fulfilments"][0]
    if order["status"] not in _SUCCEEDED:
        raise DemoFailed(f"Order {order_id} is {order['status']}: {fulfilment['reason']}.")
    theirs = 'its order {provider_order_id} is "{provider_status}"'.format_map(fulfilment)
    report(order["status"], f"{provider} says {theirs}")

    async def webhook_received() -> bool:
        return demo.receiver.orders.get(order_id, {}).get("status") in _SUCCEEDED

    await until(f"a signed webhook tells of order {order_id}", webhook_received)
    report("webhook", "received, and its signature verified")
    report("codes", await _codes(demo, order))


def _has_ended(order: Any) -> bool:
    status = Status(order["status"])
    awaits_codes = status in _SUCCEEDED and order["items"][0]["codes"] == CodesState.PENDING
    return not status.under_way and not awaits_codes


async def _codes(demo: DemoEnvironment, order: Any) -> str:
    if why_not := _NO_CODE.get(order["items"][0]["codes"]):
        return why_not
    codes = (await demo.get(f"orders/{order['id']}/codes"))["data"]
    if not codes:
        raise DemoFailed(f"Order {order['id']} says that its codes are ready, but has none.")
    return "{type} {value}".format_map(codes[0])
