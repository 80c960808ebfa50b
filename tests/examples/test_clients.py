"""The two clients in examples/ pass the same tests, each as a process, against a real gateway."""

import asyncio
import json
import re
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from standardwebhooks import Webhook

from tests.support.programs import require_program
from tests.support.receiver import make_secret
from tests.support.relay import Relay
from tests.support.waiting import eventually
from tests.support.world import KEY, STAFF, basket, open_world, placed_as, treat
from tests.web.api.walking import DOCUMENT

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
NO_BODY = b"Connection: close\r\nContent-Length: 0\r\n\r\n"


class Raised(Exception):
    """The example raised: the text is the name of its error, then the code or message."""


def run_tool(name, options, folder):
    tool = require_program(str(ROOT / "node_modules/.bin" / name))
    done = subprocess.run([tool, *options.split()], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def typescript(tmp_path_factory):
    """Compiles the example, types.ts and the README's order, with the generator's defaults."""
    node, folder = require_program("node"), tmp_path_factory.mktemp("typescript")
    for source in (ROOT / "examples/rewards-client.ts", ROOT / "package.json", *HERE.glob("*.ts")):
        shutil.copy(source, folder)
    (folder / "node_modules").symlink_to(ROOT / "node_modules")
    (folder / "openapi.json").write_text(json.dumps(DOCUMENT))
    order = re.search(r"-d '(.*?)'", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    (folder / "readme.ts").write_text(
        'import type { Schemas } from "./rewards-client.js";\n'
        f'const order: Schemas["OrderRequest"] = {order};'
    )
    run_tool("openapi-typescript", "openapi.json -o rewards-api.d.ts", folder)
    options = "--strict --skipLibCheck --target es2022 --lib es2022 --module nodenext --types node"
    run_tool("tsc", f"{options} driver.ts types.ts readme.ts", folder)
    return [node, folder / "driver.js"]


@pytest.fixture
def python():
    return [sys.executable, "-m", "tests.examples.driver"]


@pytest.fixture(params=["python", "typescript"])
def command(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
async def world(store_settings):
    async with open_world(store_settings) as opened:
        yield opened


@pytest.fixture
def replies():
    """What the next replies are changed to on their way to the example. None cuts the line."""
    return []


@pytest.fixture
async def call(command, world, replies):
    """Calls a function of the example's driver."""

    def rewrite(data):
        # A body that arrives apart from its headers is not a reply of its own.
        if replies and data.startswith(b"HTTP/") and (data := replies.pop(0)) is None:
            raise ConnectionResetError
        return data

    async def ask(*name_and_values):
        process.stdin.write(json.dumps(name_and_values).encode() + b"\n")
        answer = json.loads(await process.stdout.readline())
        if "error" in answer:
            raise Raised(answer["error"])
        return answer["result"]

    async with Relay(world.api.base_url.port, rewrite=rewrite) as relay:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "limit": 1 << 24}
        url = f"http://127.0.0.1:{relay.port}"
        process = await asyncio.create_subprocess_exec(*command, url, KEY, cwd=ROOT, **pipes)
        try:
            yield ask
        finally:
            process.kill()
            await process.communicate()


def signed(event, secret, *, age=0):
    """The headers and body of a post, by the Standard Webhooks library."""
    body, at = json.dumps(event), datetime.now(UTC) - timedelta(seconds=age)
    return {
        "webhook-id": event["id"],
        "webhook-timestamp": str(int(at.timestamp())),
        "webhook-signature": Webhook(secret).sign(event["id"], at, body),
    }, body


def versions(orders):
    return {order["id"]: order["version"] for order in orders}


async def test_a_lost_reply_buys_once_and_a_refusal_is_raised(call, world, replies):
    busy = b"HTTP/1.1 429 Wait\r\nContent-Type: application/problem+json\r\nRetry-After: 1\r\n"
    replies += [None, busy + NO_BODY]
    order = await call("place_order", "award-1", basket(treat("giftpro")))
    assert replies == []
    assert await call("wait_for_codes", order["id"], 30) == await world.codes(order) != []
    assert await world.bought() == {"giftpro": 1}

    with pytest.raises(Raised, match="Refused: idempotency_key_reused"):
        await call("place_order", "award-1", basket(treat("gps")))


async def test_a_key_revoked_after_a_lost_reply_does_not_mean_that_nothing_was_bought(
    call, world, replies
):
    body = b'{"code": "unauthorized", "detail": "That key is not known."}'
    head = b"HTTP/1.1 401 No\r\nContent-Type: application/problem+json\r\nConnection: close\r\n"
    revoked = head + b"Content-Length: %d\r\n\r\n" % len(body) + body
    replies += [None, revoked]
    with pytest.raises(Raised, match="NoAnswer"):
        await call("place_order", "award-1", basket(treat("giftpro")))
    assert await world.bought() == {"giftpro": 1}

    replies.append(revoked)
    with pytest.raises(Raised, match="Refused: unauthorized"):
        await call("each", "orders", {})


async def test_it_waits_for_a_code_that_is_still_to_come(call, world):
    order = await call("place_order", "award-1", basket(treat("rewardops")))
    with pytest.raises(Raised, match="TimeoutError"):
        await call("wait_for_codes", order["id"], 0)
    waiting = asyncio.create_task(call("wait_for_codes", order["id"], 30))
    await world.control["rewardops"].finish(placed_as(order))
    assert await waiting == await world.codes(order) != []


async def test_it_waits_for_an_order_that_may_yet_change_provider(call, world):
    await world.admin.post("/v1/admin/connections/gps/pause", json={"reason": "to queue an order"})
    order = await call("place_order", "award-1", basket(treat("gps")))
    assert (order["status"], order["items"][0]["codes"]) == ("queued", "sent_by_provider")
    with pytest.raises(Raised, match="TimeoutError"):
        await call("wait_for_codes", order["id"], 0)
    await world.admin.post("/v1/admin/connections/gps/resume")
    assert await call("wait_for_codes", order["id"], 30) == []


async def test_it_reads_every_page_past_a_proxys_error(call, world, replies):
    everything = (await world.api.get(f"{STAFF}/products?provider=gps&limit=200")).json()["data"]
    assert len(everything) > 4
    replies.append(b"HTTP/1.1 404 Not Found\r\n" + NO_BODY)
    assert await call("each", "products", {"provider": "gps", "limit": "2"}) == everything


async def test_only_the_newest_of_the_genuine_webhooks_counts(call, world):
    secret, order = world.receiver.secret, await world.place(treat("giftpro"))

    def about_the_order():
        posts = [it for it in world.receiver.deliveries if it.event["type"].startswith("order.")]
        return len(posts) > 1 and sorted(posts, key=lambda it: -it.event["data"]["version"])

    posts = await eventually(about_the_order)
    newest = posts[0].event
    for post in posts:
        latest = await call("receive", secret, post.headers, post.body.decode())
        assert latest == {order["id"]: newest["data"]}

    refund = newest | {"data": newest["data"] | {"status": "refunded", "version": 99}}
    headers, body = signed(refund, secret)
    for forged in (
        signed(refund, make_secret())[0],
        signed(refund, secret, age=600)[0],
        posts[0].headers,
        headers | {"webhook-signature": "v1,é"},
        headers | {"webhook-timestamp": "soon"},
        {},
    ):
        with pytest.raises(Raised, match="BadSignature"):
            await call("receive", secret, forged, body)
    assert await call("receive", secret, *signed(refund | {"type": "new"}, secret)) == latest

    rotating = f"{posts[0].headers['webhook-signature']} {headers['webhook-signature']}"
    latest = await call("receive", secret, headers | {"webhook-signature": rotating}, body)
    assert latest == {order["id"]: refund["data"]}


async def test_it_catches_up_after_downtime_even_if_the_events_are_gone(call, world):
    async def settled():
        order = await world.place(treat("giftpro"))
        await world.codes(order)
        return await world.read(order)

    # Each has at least two events, so there is more than a page of them.
    orders = await asyncio.gather(*(settled() for _ in range(26)))
    assert versions((await call("catch_up")).values()) == versions(orders)

    orders.append(await settled())
    await world.gateway.events.trim("staff", below="99999999999999-0")
    assert versions((await call("catch_up")).values()) == versions(orders)
