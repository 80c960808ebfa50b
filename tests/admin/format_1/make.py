"""Makes this folder's data: `python -m tests.admin.format_1.make`.

The data stands for what a released gateway has stored. If a change cannot read it, the change
needs a migration. Making the data again would only hide that.
"""

import asyncio
import json
import tempfile
from base64 import b64encode
from pathlib import Path

from gateway.store.keyring import FORMAT_VERSION
from gateway.tools.backup.backup import contents_of
from tests.admin.helpers import finished, listed, pause, save_backup, sweep_everything
from tests.support.stores import Server
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, STAFF, gbp, open_world, placed_as, treat

FOLDER = Path(__file__).parent
ENCRYPTION_KEY = b64encode(b"only for the stored test data...").decode()


async def fill(world):
    """Returns the orders by their idempotency keys, the code, and the operation on it."""
    await finished(world, key="removed")
    await sweep_everything(world)
    endpoint = {"url": world.receiver.url, "description": "Made by API"}
    assert (await world.api.post(f"{STAFF}/webhooks", json=endpoint)).is_success

    orders = {"fulfilled": await finished(world, key="fulfilled", reference="award-1")}
    (code,) = await world.codes(orders["fulfilled"])
    redeem = {"code": code["value"], "amount": gbp("1.00")}
    operation = (await world.post("codes/redeem", redeem, key="redeemed")).json()

    orders["refunded"] = await finished(world, key="refunded")
    await world.post(f"orders/{orders['refunded']['id']}/cancel", {"reason": "Awarded in error"})
    await world.until(orders["refunded"], status="refunded")

    orders["mixed"] = await world.place(treat("gps"), treat("rewardops"), key="mixed")
    await world.control["gps"].finish(placed_as(orders["mixed"]))
    await world.until(orders["mixed"], lambda order: order["items"][0]["status"] == "fulfilled")

    await world.control["gps"].fault("error_before", "create_order")
    orders["unconfirmed"] = await world.place(treat("gps"), key="unconfirmed", status=202)
    await world.until(orders["unconfirmed"], needs_review=True)

    await pause(world, *PROVIDERS)
    orders["queued"] = await world.place({"reward": "treat"}, key="queued", status=202)
    repository = world.gateway.orders.repository

    def wait_for_ever(order, _):
        order.parts[0].send_state.expires_at = None

    await repository.change(await repository.get("staff", orders["queued"]["id"]), wait_for_ever)

    async def first_attempt_failed():
        return (await listed(world.api, "webhooks"))[0]["state"] == "failing"

    await eventually(first_attempt_failed)
    return {name: order["id"] for name, order in orders.items()}, code["value"], operation["id"]


async def answers_of(world, orders, operation):
    """Only what does not depend on the date."""
    (endpoint,) = await listed(world.api, "webhooks")
    paths = [
        *("orders", "orders?reference=award-1", "orders?customer=e-17", "orders?status=queued"),
        *(f"orders/{order}" for order in orders.values()),
        f"orders/{orders['fulfilled']}/codes",
        f"operations/{operation}",
        "events?limit=100",
        "webhooks",
        f"webhooks/{endpoint['id']}/attempts",
        "products?provider=giftpro&limit=2",
    ]
    answers = {f"{STAFF}/{p}": (await world.api.get(f"{STAFF}/{p}")).json() for p in paths}
    return answers | {"/v1/admin/review": (await world.admin.get("/v1/admin/review")).json()}


async def dump(store):
    """A line for each command: its name, its key without the prefix, its arguments in base64."""
    lines = []
    for key in sorted({key.decode() async for key in store.scan(store.key("*"))}):
        is_lease = 0 <= await store.call("TTL", key) < 86400
        if not is_lease and key != store.key("sealers"):
            lines += [
                json.dumps([writes.command, writes.key, *(b64encode(x).decode() for x in call)])
                async for writes in contents_of(store, key)
                for call in writes.calls
            ]
    return "\n".join([*lines, ""])


async def make(settings):
    impatient = {"gps": {"review_after": 0.05}}
    delivery = {"allow": ["127.0.0.1"]}
    async with open_world(
        settings, providers=impatient, webhooks=None, webhook_delivery=delivery
    ) as world:
        orders, code, operation = await fill(world)
        await world.gateway.stop()  # so that the answers, the keys and the backup agree
        answers = await answers_of(world, orders, operation)
        await save_backup(world, FOLDER / "backup.bin")
        store, repository = world.gateway.store, world.gateway.orders.repository
        spent = int(await store.call("HGET", repository.keys.spend("staff"), "GBP all all"))
        facts = {"orders": orders, "code": code, "operation": operation, "spent": spent}
        return facts | {"answers": answers}, await dump(store)


if __name__ == "__main__":
    assert FORMAT_VERSION == 1, "this release no longer writes format 1: add a folder for its own"
    with tempfile.TemporaryDirectory() as scratch, Server(scratch) as server:
        facts, keys = asyncio.run(make(server.settings(encryption_keys=[ENCRYPTION_KEY])))
    (FOLDER / "store.jsonl").write_text(keys)
    (FOLDER / "expected.json").write_text(json.dumps(facts, separators=(",", ":")) + "\n")
