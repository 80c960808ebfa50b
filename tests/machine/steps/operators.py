"""What operators do: pause, reload, and decide cases."""

from tests.machine.registry import WHICH, healer, pick, step
from tests.machine.site import reward
from tests.machine.steps.providers import PROVIDERS
from tests.support.world import merged


def _staff(**changes):
    return {"programmes": {"staff": changes}}


_TOP_UPS = {"include_top_ups": True}
CHANGES = {
    "swap to giftpro": _staff(rewards={"treat": reward("giftpro", "gps")}),
    "swap to rewardops": _staff(rewards={"treat": reward("rewardops", "gps")}),
    "swap back": _staff(rewards={"treat": reward("gps", "giftpro")}),
    "only rewardops": _staff(rewards={"treat": reward("rewardops")}),
    "weighted": _staff(rewards={"treat": reward("rewardops", "giftpro", strategy="weighted")}),
    "new reward": _staff(rewards={"gift": reward("gps", "rewardops")}),
    "daily limit": _staff(limits={"per_day": "40"} | _TOP_UPS),
    "monthly limit": _staff(limits={"per_month": "70"} | _TOP_UPS),
    "recipient limit": _staff(limits={"per_recipient": [{"days": 365, "amount": "50"}]}),
    "top-ups count": _staff(limits=_TOP_UPS),
    "no limits": _staff(limits=None),
    "approve more": _staff(approval={"above": "12"}),
    "absent_after": {"providers": {"gps": {"absent_after": 300}}},
}


@step(weight=3, provider=PROVIDERS)
async def pause(site, model, *, provider):
    reply = await site.operator("POST", f"connections/{provider}/pause", {"reason": "A test"})
    reply.raise_for_status()
    model.paused.add(provider)
    if len(site.gateways) > 1:
        await site.wait(1)  # for the other to hear of it
    return True


@step(weight=3, which=WHICH)
async def resume(site, model, *, which):
    if not (provider := pick(sorted(model.paused), which)):
        return False
    reply = await site.operator("POST", f"connections/{provider}/resume")
    if reply.status_code == 409:  # after a restore, while a provider cannot be listed
        return False
    reply.raise_for_status()
    model.paused.remove(provider)
    model.outages.pop(provider, None)  # a resume is the operator's word that it works again
    return True


@step(weight=6, change=[*CHANGES, "daily limit", "absent_after"], beside_old=[False, False, True])
async def reload(site, model, *, change, beside_old):
    """With `beside_old`, a new gateway gets the new file, and the running one keeps the old."""
    tables = merged(site.tables, CHANGES[change])
    if tables == site.tables:
        return False
    if beside_old:
        await site.stop(keep=1)
        await site.start(tables)
    else:
        await site.reload(tables)
    return True


@healer
async def finish_operating(site, model):
    await site.stop(keep=1)
    for _ in range(10):
        if model.paused and not await resume(site, model, which=0):
            await site.wait(20)  # for a breaker to close
    assert not model.paused, "a connection could not be resumed"


@step(weight=6, which=WHICH, action=["resend"] * 3 + ["resend in bulk"] * 2 + ["link", "fail"])
async def decide(site, model, *, which, action):
    """The operator never forces a decision, and knows only of the provider that the case names."""
    if not any(part["needs_review"] for order in model.orders for part in order.parts):
        return False
    verb = action.split()[0]
    cases = [c for c in await site.cases() if c["kind"] == "order" and verb in c["actions"]]
    if not (case := pick(cases, which)):
        return False
    body, there = {"reason": "Asked the provider"}, model.bought(case["id"], case["provider"])
    if action == "link":
        if not there:
            return False
        body["provider_order_id"] = there[0].id
    if action == "resend in bulk":
        body |= {"action": verb, "cases": [{"id": case["id"], "attempts": case["attempts"]}]}
        reply = await site.operator("POST", "review/decisions", body)
        is_taken = reply.raise_for_status().json()["data"][0]["error"] is None
    else:
        is_taken = (await site.operator("POST", f"review/{case['id']}/{verb}", body)).is_success
    if is_taken and verb == "resend" and (there or model.met(case["id"], "late_commit")):
        model.rash_resends[case["id"]] += 1
    if is_taken and verb == "fail":
        model.closed_by_operator.add(case["id"])
    await site.wait(1)
    return True
