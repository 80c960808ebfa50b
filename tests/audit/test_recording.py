"""What is entered, by whichever door it is done, and what happens if it cannot be."""

import json

from gateway.store import StoreUnavailable
from tests.admin.helpers import finished, operate, save_backup
from tests.audit.support import trail
from tests.support.stores import Server
from tests.support.world import CUSTOMER, STAFF, open_world
from tests.web.console.support import QUICK_REVIEW, lost_order, sign_in, signed_in, submit

PERSON = {"reason": "Spoke to Test Customer", "by": "Test Operator"}


async def test_code_reads_and_look_ups_name_the_order_and_never_the_code(world):
    order = await finished(world)
    (code,) = await world.codes(order)
    assert (await world.post("codes/lookup", {"code": code["value"]})).status_code == 200
    assert (await world.post("codes/lookup", {"code": "NO0SUCH0CODE"})).status_code == 404
    for path in ("products", "categories", "orders", "orders/ord_none/codes"):
        await world.api.get(f"{STAFF}/{path}")

    assert await trail(world, "action", "client", "programme", "order_id") == [
        ("code_read", "staff-portal", "staff", order["id"]),
        ("code_read", "staff-portal", "staff", order["id"]),
        ("code_lookup", "staff-portal", "staff", order["id"]),
        ("code_lookup", "staff-portal", "staff", None),
    ]
    written = json.dumps(await trail(world))
    assert code["value"] not in written
    assert "NO0SUCH0CODE" not in written


async def test_each_action_is_entered_once_from_the_api_the_console_or_a_command(world, tmp_path):
    console = await signed_in(world.running)
    await world.admin.get("/v1/admin/export?programme=staff")
    await operate(world, "export", tmp_path / "orders.csv")
    await operate(world, "review", "export", tmp_path / "cases.csv")
    await console.get("/console/review/export?connection=gps")
    await save_backup(world, tmp_path / "backup")
    await operate(world, "erase", "--programme", "staff", "--customer", CUSTOMER["id"], "--yes")
    await submit(console, "providers/gps/pause", **PERSON)
    await operate(world, "connections", "resume", "gps")
    await submit(console, "webhooks/resume")
    # Neither of these happens.
    await world.admin.get("/v1/admin/export?programme=nowhere")
    await world.admin.post("/v1/admin/connections/nowhere/pause", json=PERSON)

    assert await trail(world, "action", "client", "detail", "programme", "connection") == [
        ("sign_in", "operators", None, None, None),
        ("export", "operators", "orders", "staff", None),
        ("export", "operators", "orders", None, None),
        ("export", "operators", "cases", None, None),
        ("export", "operators", "cases", None, "gps"),
        ("export", None, "backup", None, None),
        ("erasure", "operators", None, "staff", None),
        ("pause", "operators", None, None, "gps"),
        ("resume", "operators", None, None, "gps"),
        ("resume", "operators", "webhooks", None, None),
    ]
    written = json.dumps(await trail(world))
    assert not [each for each in (*PERSON.values(), CUSTOMER["id"]) if each in written]


async def test_a_bulk_decision_has_an_entry_for_each_case_that_it_decides(store_settings):
    async with open_world(store_settings, providers=QUICK_REVIEW) as world:
        lost = [await lost_order(world) for _ in range(3)]
        cases = [{"id": case, "attempts": 1} for _, case in lost]
        assert (await world.decide(cases[0]["id"], "fail")).status_code == 200
        bulk = {"action": "fail", "cases": cases, **PERSON}
        results = (await world.admin.post("/v1/admin/review/decisions", json=bulk)).json()["data"]

        assert [bool(each["error"]) for each in results] == [True, False, False]
        assert sorted(await trail(world, "action", "detail", "order_id", "case_id")) == sorted(
            ("decision", "fail", order["id"], case) for order, case in lost
        )


async def test_without_its_entry_nothing_is_done_but_a_pause_or_a_backup(tmp_path, capfd):
    with Server(tmp_path / "store") as server:
        async with open_world(server.settings(), providers=QUICK_REVIEW) as world:
            order = await finished(world)
            (code,) = await world.codes(order)
            _, case = await lost_order(world)
            store, before = world.gateway.store, await trail(world)
            run = store.run

            async def failing_for_the_trail(script, keys, *args, **options):
                """As on a cluster that has lost the trail's node, and no other."""
                if world.gateway.audit.key in keys:
                    raise StoreUnavailable("That node is down.")
                return await run(script, keys, *args, **options)

            store.run = failing_for_the_trail
            paused = await world.admin.post("/v1/admin/connections/gps/pause", json=PERSON)
            await save_backup(world, tmp_path / "backup")
            erasure = {"programme": "staff", "customer": CUSTOMER["id"]}
            refused = [
                await world.api.get(f"{STAFF}/orders/{order['id']}/codes"),
                await world.post("codes/lookup", {"code": code["value"]}),
                await world.admin.get("/v1/admin/export"),
                await world.admin.get("/v1/admin/review/export"),
                await world.admin.post("/v1/admin/erase", json=erasure),
                await world.decide(case, "fail"),
                await world.admin.post("/v1/admin/connections/gps/resume"),
                await sign_in(world.running.client()),
            ]

            assert paused.status_code == 200
            assert [each.status_code for each in refused] == [503] * len(refused)
            assert (await world.read(order))["customer"] == order["customer"]
            assert "fail" in (await world.admin.get(f"/v1/admin/review/{case}")).json()["actions"]
            assert world.gateway.connections.pause_of("gps")
            assert await trail(world) == before
            assert capfd.readouterr().err.count("audit_entry_not_stored") == 2

            store.run = run
            server.call("CONFIG", "SET", "maxmemory", 1)
            assert await world.codes(order) == [code]
            assert len(await trail(world)) == len(before) + 1
