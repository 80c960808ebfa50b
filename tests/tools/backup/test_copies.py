"""The copy that `serve` keeps at `backup.url`."""

import asyncio
import shutil
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from gateway.admin.data.compaction import scrub_files
from gateway.config import ConfigError, read_config
from gateway.ledger.records import as_datetime
from gateway.sandbox import Sandbox
from gateway.store import Script, generate_key
from gateway.store.folder import DataFolder
from gateway.store.write_log import LogReader
from gateway.tools.backup import copier, uploading
from gateway.tools.backup.archive import BadBackup
from gateway.tools.backup.expiry import expire
from tests.admin.helpers import pause
from tests.support.waiting import eventually
from tests.support.world import CUSTOMER, treat
from tests.tools.backup.copies import Machine

pytestmark = pytest.mark.process

# The server logs them as one transaction.
TWO_WRITES = Script("redis.call('HSET', KEYS[1], 'x', 1) redis.call('HDEL', KEYS[1], 'x')")


@pytest.fixture
def remote(tmp_path):
    (tmp_path / "remote").mkdir()
    return tmp_path / "remote"


@pytest.fixture
async def machine(tmp_path, remote):
    async with Sandbox() as sandbox:
        machine = Machine(sandbox, tmp_path, {"url": remote.as_uri()})
        try:
            await machine.start()
            yield machine
        finally:
            await machine.stop()


async def queued(machine):
    """The id of a new order, which then stays as it is."""
    await pause(machine.world, "gps")
    return (await machine.world.place(treat("gps"), status=202))["id"]


async def renew(machine, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(copier, "DAY", 0)
        patch.setattr(copier, "RETRY_INTERVAL", 0)
        machine.copier._expired_at = float("inf")
        await machine.copy()
    await machine.copy()


async def expire_all(machine):
    store = machine.world.gateway.store
    await expire(machine.destination, store.encryptor, machine.copier._good, store.now() + 1)


def damage(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


async def test_a_lost_disk_is_restored_as_from_a_backup_of_the_last_piece(machine, remote):
    world = machine.world
    await machine.copy()
    placed = await world.place(treat("giftpro"))
    later = (datetime.now(UTC) + timedelta(days=2)).isoformat()
    scheduled = await world.place(treat("giftpro"), status=202, send_at=later)
    waiting = await queued(machine)
    await machine.copy()
    as_of = (await machine.pieces())[-1].as_of
    uncopied = await world.place(treat("giftpro"), key="uncopied")
    await machine.lose_disk()

    world = await machine.restore()

    assert machine.report.since == as_of
    assert uncopied["id"] in {each.order_id for each in machine.report.matches}
    assert (await world.read(placed))["fulfilments"][0]["provider_order_id"]
    assert (await world.read(scheduled))["status"] == "held"
    assert (await world.read({"id": waiting}))["status"] == "unconfirmed"
    assert world.gateway.connections.pause_of("giftpro")
    assert await world.bought() == {"giftpro": 2}
    # The restored store writes under its own id, and its copy supersedes the lost store's.
    newer = await queued(machine)
    await machine.copy()
    assert len(list(remote.iterdir())) == 2
    assert newer in await machine.copied_orders()


async def test_the_destination_can_read_nothing_and_never_has_the_key(machine, remote):
    await queued(machine)
    await machine.copy()
    stored = b"".join(path.read_bytes() for path in remote.glob("*/*/*"))
    for text in (CUSTOMER["email"], "staff", "to queue orders", *machine.store.encryption_keys):
        assert text.encode() not in stored
    async with machine.fetched() as archive:
        assert archive.header.keys == []
    machine.store = replace(machine.store, encryption_keys=[generate_key()])
    with pytest.raises(BadBackup, match=r"Add that key to store\.encryption_keys"):
        await machine.copied_orders()


async def test_one_copy_goes_on_through_rewrites_and_restarts(machine):
    orders = set()
    for _ in range(2):
        await machine.copy()
        orders.add(await queued(machine))
        await scrub_files(machine.world.gateway.store)
        orders.add(await queued(machine))
    await machine.copy()
    await machine.stop()
    await machine.start()
    orders.add(await queued(machine))
    await machine.copy()
    assert len(await machine.destination.copies()) == 1
    assert await machine.copied_orders() == orders


async def test_a_log_file_that_came_and_went_unread_begins_another_copy(machine):
    await machine.copy()
    orders = set()
    for _ in range(3):
        orders.add(await queued(machine))
        await scrub_files(machine.world.gateway.store)
    await eventually(lambda: len(list(machine.data.glob("store/*/*.incr.aof"))) == 1)
    await machine.copy()
    assert len(await machine.destination.copies()) == 2
    assert await machine.copied_orders() == orders


async def test_a_piece_may_end_in_the_middle_of_a_change(machine, monkeypatch):
    first = await queued(machine)
    await machine.copy()
    second = await queued(machine)
    read = LogReader.read

    def cut(self, limit):
        whole = read(self, limit)
        data = whole.data[: whole.data.rindex(b"EXEC") + 2]
        return whole._replace(data=data, end=whole.end - len(whole.data) + len(data))

    store = machine.world.gateway.store
    await store.run(TWO_WRITES, [store.key("paused")], [])
    with monkeypatch.context() as patch:
        patch.setattr(LogReader, "read", cut)
        await machine.copy()
    assert await machine.copied_orders() == {first, second}
    count = len(await machine.pieces())
    await machine.copy()
    assert len(await machine.pieces()) == count + 1  # though the rest names no key


async def test_at_brings_back_an_earlier_moment(machine, monkeypatch):
    monkeypatch.setattr(uploading, "PIECE_SIZE", 2000)
    began = datetime.now(UTC)
    first = await queued(machine)
    await machine.copy()
    between = as_datetime(machine.world.gateway.store.now())
    second = await queued(machine)
    await renew(machine, monkeypatch)
    assert await machine.copied_orders(at=between) == {first}
    assert await machine.copied_orders() == {first, second}
    with pytest.raises(BadBackup, match="no complete copy from that time"):
        await machine.copied_orders(at=began)


@pytest.mark.parametrize("harm", [damage, lambda path: path.unlink()], ids=["damaged", "missing"])
async def test_a_bad_piece_is_refused_with_the_time_that_still_works(machine, remote, harm):
    first = await queued(machine)
    await machine.copy()
    await queued(machine)
    await machine.copy()
    bad = (await machine.pieces())[-1]
    await queued(machine)
    await machine.copy()
    harm(remote / bad.path)
    with pytest.raises(BadBackup, match="add --at ") as refusal:
        await machine.copied_orders()
    at = datetime.fromisoformat(str(refusal.value).split()[-1])
    assert await machine.copied_orders(at=at) == {first}


async def test_heartbeats_are_not_uploaded_and_the_age_stays_true(machine, remote, monkeypatch):
    store = machine.world.gateway.store

    async def heartbeat():
        return await store.call("ZRANGE", store.key("sealers"), 0, -1, "WITHSCORES")

    async def next_heartbeat():
        last = await heartbeat()
        while await heartbeat() == last:  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        return await machine.copy()

    await next_heartbeat()
    await next_heartbeat()
    count, began = len(await machine.pieces()), store.now()
    for _ in range(3):
        status = await next_heartbeat()
    assert len(await machine.pieces()) <= count + 1  # one, if a heartbeat landed during a read
    assert status.age < store.now() - began

    # Now and then they are, which is how an idle gateway learns that its destination has gone.
    monkeypatch.setattr(uploading, "QUIET_INTERVAL", 0)
    remote.rename(remote.with_name("unmounted"))
    failed_at = store.now()
    status = await next_heartbeat()
    assert "is not a folder" in status.problem
    assert status.age >= store.now() - failed_at - 1
    order = await queued(machine)
    remote.with_name("unmounted").rename(remote)
    assert not (await machine.copy()).problem
    assert await machine.copied_orders() == {order}


async def test_an_empty_store_does_not_displace_the_copy(machine):
    order = await queued(machine)
    await machine.copy()
    (history,) = {copy.history for copy in await machine.destination.copies()}
    await machine.lose_disk()
    await machine.start()
    assert "this store is empty" in (await machine.copy()).problem
    assert await machine.copied_orders() == {order}

    await queued(machine)
    assert not (await machine.copy()).problem
    await expire_all(machine)
    with pytest.raises(BadBackup, match=f"(?s)Choose one.*--history {history}"):
        await machine.copied_orders()
    assert await machine.copied_orders(history=history) == {order}


async def test_a_snapshot_that_is_put_back_does_not_displace_the_copy(machine, tmp_path):
    first = await queued(machine)
    await machine.copy()
    await machine.stop()
    shutil.copytree(machine.data, tmp_path / "snapshot")
    await machine.start()
    second = await queued(machine)
    await machine.copy()
    await machine.lose_disk()
    shutil.copytree(tmp_path / "snapshot", machine.data)
    await machine.start()
    assert "a newer copy of this store" in (await machine.copy()).problem
    assert await machine.copied_orders() == {first, second}

    third = await queued(machine)
    await machine.copy()
    await expire_all(machine)
    old, new = await machine.destination.copies()
    assert await machine.copied_orders(history=new.history) == {first, second}
    assert await machine.copied_orders(history=old.history) == {first, third}


async def test_the_copy_shows_a_snapshot_to_be_old_when_no_provider_can(machine, tmp_path):
    await machine.copy()
    await machine.stop()
    shutil.copytree(machine.data, tmp_path / "snapshot")
    world = await machine.start()
    await machine.copy()
    assert not (await world.gateway.connections.gaps.stored()).old_since  # a mere restart
    order = await world.place(treat("gps"))
    await machine.copy()
    await machine.lose_disk()
    shutil.copytree(tmp_path / "snapshot", machine.data)
    world = await machine.start()
    gaps = world.gateway.connections.gaps

    await machine.copy()
    await eventually(lambda: gaps.state.found_old_at)
    assert (await world.read(order))["recovered"]
    await machine.copy()
    assert not (await gaps.stored()).old_since  # it is marked once


async def test_a_store_that_goes_back_under_a_busy_copier_does_not_displace_the_copy(
    machine, tmp_path
):
    logs = DataFolder(str(machine.data)).server_dir / "appendonlydir"
    first = await queued(machine)
    await machine.copy()
    shutil.copytree(logs, tmp_path / "snapshot")
    second = await queued(machine)
    await machine.copy()
    machine.server.stop()
    shutil.rmtree(logs)
    shutil.copytree(tmp_path / "snapshot", logs)
    machine.server.ensure_running()
    await eventually(machine.world.gateway.store.healthy)

    machine.copier._shipper._may_be_cut = True  # as when a write came during its last read
    await machine.copy()
    assert await machine.copied_orders() == {first, second}


async def test_expiry_takes_old_copies_unless_the_newest_is_damaged(machine, remote, monkeypatch):
    order = await queued(machine)
    await machine.copy()
    await renew(machine, monkeypatch)
    damage(remote / (await machine.pieces())[0].path)
    machine.copier._settings = replace(machine.config.backup, keep_days=0)
    machine.copier._expired_at = 0
    await machine.copy()
    assert len(await machine.destination.copies()) == 2

    monkeypatch.setattr(copier, "RETRY_INTERVAL", 0)
    await machine.copy()  # begins a copy in place of the damaged one
    machine.copier._expired_at = 0
    await machine.copy()
    assert len(await machine.destination.copies()) == 1
    assert await machine.copied_orders() == {order}


async def test_a_drill_writes_nothing(machine, remote):
    await queued(machine)
    await machine.copy()
    await machine.lose_disk()
    before = set(remote.rglob("*"))
    await machine.restore(drill=True)
    await queued(machine)
    stop = asyncio.Event()
    stop.set()
    await copier.keep_copy(machine.config, stop)
    assert set(remote.rglob("*")) == before


async def test_a_copy_that_needs_the_data_folders_key_does_not_count(machine):
    await machine.stop()
    (machine.data / "encryption.key").write_text(machine.store.encryption_keys[0])
    machine.store = replace(machine.store, encryption_keys=[generate_key()])
    await machine.start()
    status = await machine.copy()
    assert "rotate-keys" in status.problem
    assert not status.has_copy


async def test_an_external_store_is_backed_up_whole_by_one_gateway(store_server, tmp_path, remote):
    async with Sandbox() as sandbox:
        machine = Machine(sandbox, tmp_path, {"url": remote.as_uri()}, store_server.settings())
        try:
            await machine.start()
            order = await queued(machine)
            await asyncio.gather(machine.copy(), machine.another_copier().step())
            assert (await machine.copy()).max_age == 2 * 3600 + 300
            assert len(await machine.destination.copies()) == 1
            await machine.stop()
            keys = machine.store.encryption_keys
            machine.store = replace(store_server.settings(), encryption_keys=keys)
            world = await machine.restore()
            assert (await world.read({"id": order}))["status"] == "unconfirmed"
        finally:
            await machine.stop()


@pytest.mark.parametrize(
    ("backup", "store", "fault"),
    [
        ({"url": "file:///copies"}, {}, "store.encryption_keys: is needed with"),
        ({"url": "/copies"}, None, "backup.url: must be like"),
        ({"url": "file://copies"}, None, "backup.url: must be like"),
        ({"url": "s3://name:hunter2@bucket"}, None, "backup.url: must be like"),
        ({"url": "s3://bucket", "secret_access_key": "hunter2"}, None, "give both"),
    ],
)
def test_a_bad_table_is_refused(backup, store, fault):
    store = {"encryption_keys": [generate_key()]} if store is None else store
    with pytest.raises(ConfigError, match=fault) as refusal:
        read_config({"backup": backup, "store": store})
    assert "hunter2" not in str(refusal.value)
