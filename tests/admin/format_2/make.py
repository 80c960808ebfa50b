"""Made this folder's data. It runs on the code and the test helpers of release 0.2:

    mkdir /tmp/0.2 && git archive 474cee8 | tar -x -C /tmp/0.2
    PYTHONPATH=/tmp/0.2 python -P tests/admin/format_2/make.py

If a change cannot read the data, it needs a migration. Making the data again would only hide that.
"""

import asyncio
import json
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from gateway.store.keyring import FORMAT_VERSION
from tests.admin.format_1.make import ENCRYPTION_KEY, answers_of, dump, fill
from tests.admin.helpers import save_backup
from tests.support.stores import Server
from tests.support.world import STAFF, open_world, treat

FOLDER = Path(__file__).parent


async def hold_orders(world):
    """Returns one order that stays held, and one that was cancelled while held."""
    send_at = (datetime.now(UTC) + timedelta(days=300)).isoformat()
    more = {"send_at": send_at, "metadata": {"team": "sales"}, "status": 202}
    orders = {}
    for key in ("held", "withdrawn"):
        orders[key] = (await world.place(treat("rewardops"), key=key, **more))["id"]
    assert (await world.post(f"orders/{orders['withdrawn']}/cancel", {})).is_success
    return orders


async def make(settings):
    impatient = {"gps": {"review_after": 0.05}}
    delivery = {"allow": ["127.0.0.1"]}
    async with open_world(
        settings, providers=impatient, webhooks=None, webhook_delivery=delivery
    ) as world:
        orders, code, operation = await fill(world)
        orders |= await hold_orders(world)
        await world.gateway.stop()  # so that the answers, the keys and the backup agree
        # Before the codes are read, which adds to the audit trail.
        audit = (await world.admin.get("/v1/admin/audit")).json()["data"]
        answers = await answers_of(world, orders, operation)
        answers[f"{STAFF}/journal"] = (await world.api.get(f"{STAFF}/journal")).json()
        await save_backup(world, FOLDER / "backup.bin")
        store, repository = world.gateway.store, world.gateway.orders.repository
        spent = int(await store.call("HGET", repository.keys.spend("staff"), "GBP all all"))
        facts = {"orders": orders, "code": code, "operation": operation, "spent": spent}
        return facts | {"audit": audit, "answers": answers}, await dump(store)


if __name__ == "__main__":
    assert FORMAT_VERSION == 2, "this must run on the code of release 0.2"
    with tempfile.TemporaryDirectory() as scratch, Server(scratch) as server:
        facts, keys = asyncio.run(make(server.settings(encryption_keys=[ENCRYPTION_KEY])))
    (FOLDER / "store.jsonl").write_text(keys)
    (FOLDER / "expected.json").write_text(json.dumps(facts, separators=(",", ":")) + "\n")
