"""Setting up a programme's hand-over, and reading an order's."""

from msgspec.structs import replace

from tests.support.ageing import rewrite
from tests.support.world import route

TREAT = {"reward": "treat"}
COLLEAGUE = {"name": "Test Colleague", "country": "GB"}


async def hand_over(world, mode, *providers, **programme):
    """Sets the staff programme's `handover` and the treat's routes. Any mail goes on waiting."""
    if providers:
        programme["rewards"] = {"treat": {"routes": [route(name) for name in providers]}}
    tables = {"programmes": {"staff": {"handover": mode, **programme}}}
    if mode == "email" and "mail" not in world.tables:
        tables["mail"] = world.sandbox.mail
        await world.gateway.mail.sender.close(0)
    await world.reconfigure(**tables)


async def wait_longer(world, order, seconds):
    """Moves back the time since when its first item has had its hand-over status."""

    def edit(record, _):
        item = record.items[0]
        item.handover = replace(item.handover, at=item.handover.at - seconds)

    await rewrite(world, order, edit)


def state(order, index=0):
    handover = order["items"][index]["handover"]
    return handover and (handover["by"], handover["status"])


def tried(order):
    return [(e["provider"], e["code"]) for e in order["history"] if e["type"] == "route"]
