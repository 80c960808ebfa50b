import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from gateway.finance import reports
from gateway.ledger import journal_backfill
from gateway.lib.errors import Unavailable
from gateway.tools.backup import backup
from tests.admin.helpers import finished, pause, restore_from, save_backup, sweep_everything
from tests.finance.books import assert_balanced, budget, every, journal, report, story
from tests.support.unjournaled import store_as_released, unopened
from tests.support.waiting import eventually
from tests.support.world import CUSTOMER, STAFF, faults, gbp, open_world, placed_as, treat


async def void_one(world, order, unit=0):
    await world.control["giftpro"].set_status(placed_as(order), "Void", item=unit)
    await world.until(order, lambda shown: shown["items"][0]["void_quantity"] == unit + 1)


async def remove_every_order(world):
    """A sweep leaves an order that a poll changes at that moment."""

    async def swept():
        await sweep_everything(world)
        return not await every(world, "orders")

    await eventually(swept)


async def test_a_failover_and_a_part_refund_are_entries(world):
    await world.control["gps"].fault("refuse", "create_order")
    await world.place({"reward": "treat"})
    order = await world.place(treat("giftpro", quantity=3), metadata={"team": "North"})
    await void_one(world, order)
    assert await story(world) == [
        ("ordered", "gps", "10.00"),
        ("repriced", "gps", "-10.00"),
        ("repriced", "rewardops", "10.00"),
        ("ordered", "giftpro", "30.00"),
        ("refunded", "giftpro", "-10.00"),
    ]
    *_, before, last = await assert_balanced(world)
    assert (last["item_id"], last["metadata"]) == (order["items"][0]["id"], {"team": "North"})
    assert await journal(world, cursor=before["id"]) == [last]
    assert await report(world, "provider") == {"rewardops": ("10.00", 1), "giftpro": ("20.00", 1)}


async def test_stored_orders_are_entered_once_however_the_opening_goes(world, monkeypatch):
    monkeypatch.setattr(journal_backfill, "AT_ONCE", 2)
    await world.reconfigure(programmes={"staff": {"markup": "0.05%"}})
    order = await world.place(treat("giftpro", quantity=2), treat("giftpro", quantity=2))

    def half_void(record):
        for each in record.items:
            each.total, each.void_units = record.total.amount / 2, 1

    another = await unopened(world)
    ids = await store_as_released(world, order, 5, half_void)
    # Two halves of 20.01 were rounded once, to 20.01, and are now 10.01 each.
    assert (await budget(world))["per_month"]["spent"] == gbp("140.07")

    with pytest.raises(Unavailable):
        await another().require("staff")  # and that gateway dies
    repository = world.gateway.orders.repository
    stale = await repository.get("staff", ids[-1])
    await asyncio.gather(
        repository.change(stale, lambda record, _: setattr(record.items[0], "void_units", 2)),
        *(another().complete("staff") for _ in range(3)),
    )
    entries = await assert_balanced(world)
    assert sum(entry["opening"] for entry in entries) == 5 * 4
    assert (await budget(world))["per_month"]["spent"] == gbp("130.11")
    assert len(await every(world, "orders", recipient_email=CUSTOMER["email"])) == 6


async def test_retention_enters_a_stored_order_before_it_removes_it(world):
    order, another = await finished(world), await unopened(world)
    await store_as_released(world, order)
    await remove_every_order(world)
    await another().complete("staff")
    assert await report(world, "provider") == {"giftpro": ("20.00", 2)}


async def test_a_queued_order_in_a_backup_without_a_journal_is_entered(
    store_settings, store_server, tmp_path
):
    evening = datetime(2025, 3, 31, 20, tzinfo=UTC).timestamp()
    async with open_world(store_settings) as world:
        await pause(world, "giftpro")
        order = await world.place(treat("giftpro"), status=202)
        await unopened(world)
        await store_as_released(world, order, edit=lambda r: setattr(r, "created_at", evening))
        path = await save_backup(world, tmp_path / "backup")
    # The zone must be found though the programme is stored under another name.
    programmes = dict(world.gateway.config.programmes)
    programmes["team"] = replace(programmes.pop("staff"), formerly="staff", time_zone="Asia/Tokyo")
    settings = store_server.settings()
    config = replace(
        world.gateway.config, store=settings, programmes=programmes, webhooks={}, clients={}
    )
    await restore_from(path, config)
    async with open_world(settings) as restored:
        first, _ = await journal(restored)
        assert (first["date"], first["opening"]) == ("2025-04-01", True)
        assert await report(restored, "provider") == {"giftpro": ("20.00", 2)}


async def test_a_late_refund_leaves_a_closed_month_alone(world):
    made = datetime(2025, 3, 31, 12, tzinfo=UTC).timestamp()
    order, another = await world.place(treat("giftpro", quantity=3)), await unopened(world)
    (old,) = await store_as_released(world, order, edit=lambda r: setattr(r, "created_at", made))
    await another().complete("staff")
    march = {"from": "2025-03-01", "to": "2025-03-31"}
    closed = await journal(world, **march)

    repository = world.gateway.orders.repository
    await repository.change(
        await repository.get("staff", old), lambda r, _: setattr(r.items[0], "void_units", 1)
    )
    assert await journal(world, **march) == closed != []
    this_month = order["created_at"][:7]
    months = await report(world, "month", limit=5)
    assert months == {"2025-03": ("30.00", 1), this_month: ("20.00", 1)}
    assert await report(world, "customer", **march) == {"e-17": ("30.00", 1)}
    assert await report(world, "customer", **march | {"to": "2025-03-30"}) == {}
    assert (await budget(world))["per_month"]["spent"] == gbp("30.00")


async def test_a_group_is_never_split_between_pages(world, monkeypatch):
    monkeypatch.setattr(reports, "_READ_AT_ONCE", 4)
    monkeypatch.setattr(reports, "_MOST_READS", 3)
    order, another = await world.place(treat("giftpro")), await unopened(world)
    numbers = iter(range(25))

    def spread(record):
        number = next(numbers)
        record.customer = replace(record.customer, id=f"c-{number % 5}")
        record.created_at = (datetime(2025, 3, 22, tzinfo=UTC) + timedelta(number)).timestamp()

    await store_as_released(world, order, 25, spread)
    await another().complete("staff")
    rows = await every(world, "reports/spend", group_by="customer", to="2025-12-31")
    assert sorted((row["customer"], row["orders"]) for row in rows) == [
        (f"c-{number}", 5) for number in range(5)
    ]


async def test_an_order_made_during_a_report_is_not_shown_as_lacking_its_key(world, monkeypatch):
    await world.place(treat("giftpro"), metadata={"team": "North"})
    books = world.gateway.finance.journal
    totals = books.totals

    async def overtaken(*arguments, **options):
        found = await totals(*arguments, **options)
        await world.place(treat("giftpro"), metadata={"team": "North"})
        return found

    monkeypatch.setattr(books, "totals", overtaken)
    assert list(await report(world, "team")) == ["North"]


async def test_a_refund_after_an_erasure_reaches_the_groups_of_its_order(world):
    order = await world.place(treat("giftpro", quantity=2), metadata={"team": "North"})
    await world.gateway.maintenance.eraser.erase("staff", "e-17", by="test")
    await world.place(treat("giftpro"), metadata={"team": "North"})
    await void_one(world, order)
    assert await report(world, "customer") == {"e-17": ("20.00", 2)}
    assert await report(world, "team") == {"North": ("20.00", 2)}


async def test_erasure_and_retention_take_names_and_leave_amounts(world):
    metadata = {"team": "North", "note": "Leaving present"}
    order = await world.place(treat("giftpro", quantity=2), metadata=metadata)
    await finished(world, customer=CUSTOMER | {"id": "e-18"}, metadata={"team": "North"})
    store, books = world.gateway.store, world.gateway.finance.journal
    stored = [
        await store.call("ZRANGE", books.key("staff") + end, 0, -1) for end in ("", ":totals")
    ]
    stored.append(await store.call("HGETALL", books.labels.key("staff")))
    assert all(stored)
    assert not any(text in str(stored) for text in ("North", "Leaving", "team", "e-17"))

    await world.gateway.maintenance.eraser.erase("staff", "e-17", by="test")
    await void_one(world, order)
    assert (await world.read(order))["metadata"] == {}
    assert [entry["metadata"] for entry in await journal(world)] == [{"team": "North"}] * 3
    assert await report(world, "customer") == {None: ("10.00", 1), "e-18": ("10.00", 1)}
    assert await report(world, "note") == {None: ("20.00", 2)}

    entries = await journal(world)
    await remove_every_order(world)
    assert await journal(world) == entries
    assert await report(world, "team") == {"North": ("20.00", 2)}


async def test_a_refund_during_a_backup_is_entered_once_after_the_restore(
    world, store_server, tmp_path, monkeypatch
):
    await finished(world)
    await remove_every_order(world)
    order = await world.place(treat("giftpro", quantity=3), metadata={"team": "North"})
    contents_of = backup.contents_of

    async def refunding(store, key):
        if key == world.gateway.finance.journal.key("staff"):  # the records have been copied
            await void_one(world, order)
        async for writes in contents_of(store, key):
            yield writes

    monkeypatch.setattr(backup, "contents_of", refunding)
    path = await save_backup(world, tmp_path / "backup")
    # With a key of its own, so the metadata must have been encrypted again.
    settings = store_server.settings()
    await restore_from(path, replace(world.gateway.config, store=settings))
    async with open_world(settings) as restored:
        assert await story(restored) == (await story(world))[:2]
        assert await report(restored, "team") == {None: ("10.00", 1), "North": ("30.00", 1)}


async def test_an_imported_order_is_entered_and_counts_in_no_report(world, store_server):
    await finished(world, "rewardops")
    providers = world.tables["providers"]
    async with open_world(store_server.settings(), providers=providers) as later:
        body = {"connection": "rewardops", "programme": "staff", "since": "2020-01-01"}
        reply = await later.admin.post("/v1/admin/import", json=body)
        assert reply.json()["imported"] == 1
        (order,), (entry,) = await every(later, "orders"), await journal(later)
        assert (entry["amount"], entry["imported"]) == (order["net_total"], True)
        assert await report(later, "month") == {}


async def test_a_renamed_provider_is_shown_by_its_new_name(world):
    await world.place(treat("giftpro"))
    renamed = {"providers": ["gps", "rewardops", "hotel"], "rewards": None}
    await world.reconfigure(
        providers={
            "giftpro": None,
            "hotel": world.tables["providers"]["giftpro"] | {"formerly": "giftpro"},
        },
        programmes={"staff": renamed, "sales": renamed},
    )
    assert await story(world) == [("ordered", "hotel", "10.00")]
    assert await report(world, "provider") == {"hotel": ("10.00", 1)}


async def test_a_bad_query_names_its_field(world):
    for path, query, field in [
        ("journal", {"cursor": "nonsense"}, "cursor"),
        ("journal", {"from": "2026-03-02", "to": "2026-03-01"}, "to"),
        ("reports/spend", {"group_by": "total"}, "group_by"),
        ("reports/spend", {"cursor": "provider:gps"}, "cursor"),
        ("reports/spend", {"from": "01/03/2026"}, "from"),
    ]:
        assert field in faults(await world.api.get(f"{STAFF}/{path}", params=query))
