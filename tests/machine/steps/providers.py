"""What goes wrong at providers, and what changes there."""

from decimal import Decimal

from tests.machine.model import Outage, amount, may_use
from tests.machine.registry import healer, step
from tests.support.world import treat

# Most of the ways in which features meet involve GPS, which cannot cancel.
PROVIDERS = ["gps", "gps", "gps", "giftpro", "rewardops"]
LATE_BY = 200
_FAULTS = {
    "drop_before": {},
    "error_after": {},
    "late_commit": {"seconds": LATE_BY},
    "rate_limit": {"seconds": 5},
    "hang": {"seconds": 5},
    "refuse": {},
    "latency": {"seconds": 0.9},
}
WRITE_FAULTS = ["drop_before", "unseen", "slow rate_limit", "slow refuse", *_FAULTS]


class Trouble:
    def __init__(self):
        # The providers that have had a fault since they were last healed.
        self.at = set()
        self.unreachable = set()


async def add_fault(site, model, provider, kind):
    """For the next order. An `unseen` order is made, its reply is lost, and no list shows it."""
    control = site.control[provider]
    model.state(Trouble).at.add(provider)
    model.had_faults.add(provider)
    if kind == "unseen":
        await control.fault("empty_page", "list_orders", probability=1)
        kind = "error_after"
    delay = {"delay": 0.9} if kind.startswith("slow ") else {}
    if delay or kind == "latency":
        model.slow_at.add(provider)
    kind = kind.removeprefix("slow ")
    await control.fault(kind, "create_order", **_FAULTS[kind], **delay)


@step(weight=2, provider=PROVIDERS, kind=WRITE_FAULTS)
async def fault(site, model, *, provider, kind):
    await add_fault(site, model, provider, kind)
    return True


@step(weight=2, provider=PROVIDERS, kind=["unreachable", "throttled", "orders fail"])
async def outage(site, model, *, provider, kind):
    control = site.control[provider]
    model.state(Trouble).at.add(provider)
    model.had_faults.add(provider)
    if kind == "unreachable":
        await control.refuse_connections()
        model.state(Trouble).unreachable.add(provider)
    elif kind == "throttled":
        await control.fault("rate_limit", "create_order", probability=1, seconds=5)
    else:
        await control.fault("error_before", "create_order", probability=1)
        _note_outage(site, model, provider, kind)
    return True


@step()
async def empty_account(site, model):
    """At RewardOps, which then cancels each order that it is sent."""
    await site.control["rewardops"].empty_account()
    model.state(Trouble).at.add("rewardops")
    model.had_faults.add("rewardops")
    _note_outage(site, model, "rewardops", "no funds")
    return True


def _note_outage(site, model, provider, kind):
    model.outages.setdefault(provider, Outage(kind, site.clock.now(), len(model.faulted[provider])))


@healer
@step(weight=3)
async def end_faults(site, model):
    troubled = sorted(model.state(Trouble).at)
    for provider in troubled:
        await site.control[provider].clear_faults()
        await site.control[provider].accept_connections()
    if "rewardops" in troubled:
        await site.control["rewardops"].refill_account()
    model.outages.clear()
    model.state(Trouble).at.clear()
    model.state(Trouble).unreachable.clear()
    return troubled


@step(weight=2, pounds=[11, 9, 10])
async def change_price(site, model, *, pounds):
    """At GPS. It lasts until the gateways have heard of the new price."""
    if pounds == model.prices["gps"] or "gps" in model.state(Trouble).unreachable:
        return False
    if not may_use(model.programmes[-1], "gps"):  # no quote could show the new price
        return False
    changed_at = site.clock.now()
    await site.control["gps"].edit_product("201", variants={"0": {"variant_base_price": pounds}})
    model.prices["gps"] = Decimal(pounds)
    body = {"recipient": {"country": "GB"}, "items": [treat("gps")]}
    while amount((await site.caller("POST", "quotes", body)).json()["total"]) != pounds:
        assert site.clock.now() < changed_at + 300, "the catalogue was not refreshed"
        await site.operator("POST", "connections/gps/refresh")
        await site.wait(4)
    model.surprises.append((changed_at, site.clock.now()))
    return True


@step(provider=PROVIDERS)
async def deliver(site, model, *, provider):
    await site.control[provider].finish()
    return any(each.provider == provider for each in model.purchases)
