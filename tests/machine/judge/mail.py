"""Each code that is the gateway's to mail reaches its own recipient, once, and nobody else."""

from collections import defaultdict

from tests.machine.model import VOID
from tests.machine.registry import check, final_check


class Post:
    """What the relay was given, and what callers asked for."""

    def __init__(self):
        self.relay = None
        self.was_down = False
        # By order id: how many times it was asked to be sent again. A restore repeats a request.
        self.requests = defaultdict(int)
        # By order id: every address that it has had.
        self.addresses = defaultdict(set)

    def with_code(self, code):
        return [mail for mail in self.relay.received if code in mail.text] if self.relay else []


def _codes(model):
    for purchase in model.purchases:
        if order := model.order_of(purchase.fulfilment):
            yield from ((order, purchase, code) for code in purchase.codes)


@check
def mail_goes_only_to_its_recipient(model):
    post = model.state(Post)
    for order in model.orders:
        post.addresses[order.id] |= {order.email, order.body["recipient"]["email"]}
    for order, _, code in _codes(model):
        for mail in post.with_code(code):
            if mail.to not in post.addresses[order.id]:
                yield f"a code of {order.key} was mailed to {mail.to}"


@check
def mail_is_repeated_only_on_request_or_after_a_lost_answer(model):
    post = model.state(Post)
    for order, _, code in _codes(model):
        copies = defaultdict(list)
        for mail in post.with_code(code):
            copies[mail.id].append(mail.fault)
        if len(copies) > 1 + post.requests[order.id] * (1 + model.restores):
            yield f"a code of {order.key} is in {len(copies)} messages"
        if any(fault != "drop_answer" for faults in copies.values() for fault in faults[:-1]):
            yield f"a message of {order.key} was repeated, though the relay had said yes"


@final_check
async def every_code_is_mailed_or_listed_as_failed(site, model):
    post = model.state(Post)
    reply = await site.caller("GET", "handovers?state=failed&limit=100")
    failed = {order["id"] for order in reply.raise_for_status().json()["data"]}
    for order in model.orders:
        for item in order.shown["items"] if order.shown else ():
            handover = item["handover"]
            if not handover or handover["by"] != "gateway" or item["status"] in VOID:
                continue
            part = next(each for each in order.parts if each["id"] == item["fulfilment_id"])
            bought = model.bought(part["id"], part["provider"])
            codes = [
                c for each in bought if each.id == part["provider_order_id"] for c in each.codes
            ]
            if handover["status"] == "sent" and not (codes and all(map(post.with_code, codes))):
                yield f"{order.key} is sent, but the relay lacks a code of it"
            if handover["status"] == "waiting" and item["codes"] == "ready":
                yield f"{order.key} has its codes, and they were never mailed"
            was_refused = "refuse" in post.relay.attempts
            if handover["status"] == "failed" and not (
                order.id in failed and (order.restored or was_refused or post.was_down)
            ):
                yield f"the mail of {order.key} failed for no reason, or is not listed"
