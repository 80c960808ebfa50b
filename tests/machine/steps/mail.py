"""Handing over by e-mail, through a relay that fails."""

from tests.machine.judge.mail import Post
from tests.machine.registry import ANY_STEP, WHICH, healer, pick, step, story
from tests.machine.steps.orders import request
from tests.support.mail import MailRelay
from tests.support.world import merged


@step(weight=2)
async def use_email(site, model):
    post = model.state(Post)
    post.relay = post.relay or await site.resources.enter_async_context(MailRelay(tls=None))
    mail = post.relay.table(retry_first=5, retry_longest=300)
    tables = merged(site.tables, {"mail": mail, "programmes": {"staff": {"handover": "email"}}})
    if tables == site.tables:
        return False
    await site.reload(tables)
    return True


@step(kind=["drop_answer", "defer", "drop_before", "refuse", "down"])
async def relay_fault(site, model, *, kind):
    post = model.state(Post)
    if post.relay is None:
        return False
    if kind == "down":
        post.was_down = True
        await post.relay.go_down()
    else:
        post.relay.fail_next(kind)
    return True


@step(which=WHICH)
async def send_again(site, model, *, which):
    if not (order := pick([each for each in model.orders if each.shown], which)):
        return False
    path, key = f"orders/{order.id}/emails", model.new_key("email")
    reply = await request(site, model, "POST", path, {}, key=key)
    needs_address = order.restored and reply.status_code == 422
    assert needs_address or reply.status_code in (202, 409, 429), reply.text
    model.state(Post).requests[order.id] += reply.is_success
    return reply.is_success


@healer
async def mend_relay(site, model):
    if relay := model.state(Post).relay:
        await relay.come_up()


_CODE = (
    "order",
    {"what": ["giftpro", "rewardops", "gps+giftpro"], "send_in": [0], "quantity": [1]},
)
_A_WHILE = ("wait", {"seconds": [100]})
story("use_email", "relay_fault", _CODE, ANY_STEP, _A_WHILE, "send_again")
story("use_email", "relay_fault", _CODE, "back_up", _A_WHILE, _CODE, "restore", _A_WHILE)
