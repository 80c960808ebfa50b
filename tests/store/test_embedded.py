import os
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from gateway.store import (
    StoreRefused,
    StoreSettings,
    StoreUnavailable,
    borrowed_store,
    embedded_store,
    generate_key,
    open_store,
)
from tests.support.waiting import eventually

KILLED_OWNER = """
import os, sys
from gateway.store import StoreSettings, embedded_store
with embedded_store(StoreSettings(data_dir=sys.argv[1])):
    os.kill(os.getpid(), 9)
"""


@pytest.fixture
def settings(tmp_path):
    return StoreSettings(data_dir=str(tmp_path / "data"))


async def write_secret(settings):
    async with open_store(settings) as store:
        await store.call("SET", "code", store.encryptor.encrypt(b"1234", "code"))


async def read_secret(settings):
    async with open_store(settings) as store:
        return store.encryptor.decrypt(await store.call("GET", "code"), "code")


@pytest.mark.parametrize("folder", ["data", 'a folder\'s "name"/' + "deep/" * 40])
async def test_data_survives_a_restart(tmp_path, folder):
    settings = StoreSettings(data_dir=str(tmp_path / folder))
    with embedded_store(settings):
        await write_secret(settings)
    with embedded_store(settings):
        assert await read_secret(settings) == b"1234"


@pytest.mark.parametrize("has_id", [True, False], ids=["today", "from_before_ids"])
async def test_a_folder_that_has_lost_its_log_does_not_start_empty(settings, tmp_path, has_id):
    with embedded_store(settings):
        await write_secret(settings)
    shutil.rmtree(tmp_path / "data/store")
    if not has_id:
        (tmp_path / "data/store.id").unlink()
    with embedded_store(settings):
        for _ in range(2):
            with pytest.raises(StoreRefused, match=r"once held data.*restore.*start afresh"):
                await write_secret(settings)
    shutil.rmtree(tmp_path / "data")
    with embedded_store(settings):
        await write_secret(settings)


async def test_a_folder_from_before_ids_gets_one(settings, tmp_path):
    id_file = tmp_path / "data/store.id"
    with embedded_store(settings):
        await write_secret(settings)
        async with open_store(settings) as store:
            await store.call("DEL", store.key("identity"))
        id_file.unlink()
        assert await read_secret(settings) == b"1234"
        async with open_store(settings) as store:
            assert id_file.read_text().strip() == store.identity.id


@pytest.mark.parametrize("by_an_earlier_release", [False, True])
async def test_a_restore_under_another_prefix_leaves_both_stores_usable(
    settings, tmp_path, by_an_earlier_release
):
    id_file, other = tmp_path / "data/store.id", msgspec.structs.replace(settings, key_prefix="b")
    with embedded_store(settings):
        await write_secret(settings)
        first_id = id_file.read_text()
        async with open_store(other, restoring=True) as store:
            await store.identity.record_in_folder()
        if by_an_earlier_release:
            id_file.write_text(store.identity.id)
        assert await read_secret(settings) == b"1234"
        async with open_store(other) as again:
            assert again.identity.id == store.identity.id
        assert by_an_earlier_release or id_file.read_text() == first_id
        with pytest.raises(StoreRefused, match=r"no store under store.key_prefix typo"):
            await write_secret(msgspec.structs.replace(settings, key_prefix="typo"))


def mode(*path):
    return stat.S_IMODE(Path(*path).stat().st_mode)


async def test_the_server_is_private_safe_and_stopped_on_exit(settings):
    with embedded_store(settings) as server:
        async with open_store(settings) as store:
            assert store.warnings == []
            assert await store.call("CONFIG", "GET", "port") == [b"port", b"0"]
        assert os.getsid(server.pid) == server.pid
    modes = {"": 0o700, "store": 0o700, "encryption.key": 0o600}
    assert {name: mode(settings.data_dir, name) for name in modes} == modes
    with pytest.raises(ProcessLookupError):
        os.kill(server.pid, 0)


def test_a_second_owner_is_refused(settings):
    with (
        embedded_store(settings),
        pytest.raises(StoreRefused, match="Another gateway is using"),
        embedded_store(settings),
    ):
        pass


@pytest.fixture
def orphaned(settings):
    owner = subprocess.run([sys.executable, "-c", KILLED_OWNER, settings.data_dir])
    assert owner.returncode == -signal.SIGKILL
    yield settings
    with embedded_store(settings):  # leaves no server behind, even after a failure
        pass


async def test_a_server_left_by_a_killed_owner_is_replaced(orphaned):
    await write_secret(orphaned)
    with embedded_store(orphaned) as server:
        assert await read_secret(orphaned) == b"1234"
        async with open_store(orphaned) as store:
            assert f"process_id:{server.pid}\r".encode() in await store.call("INFO")


async def test_a_dead_server_is_started_again(settings):
    with embedded_store(settings) as server:
        async with open_store(settings) as store:
            await store.call("SET", "order", "kept")
            first = server.pid
            os.kill(first, signal.SIGKILL)
            await eventually(lambda: server.ensure_running() or server.pid != first)
            await eventually(store.healthy)
            assert await store.call("GET", "order") == b"kept"


async def test_a_one_off_command_shares_the_running_server_or_starts_its_own(settings):
    with borrowed_store(settings):
        await write_secret(settings)
    with pytest.raises(StoreUnavailable):
        await read_secret(settings)
    with embedded_store(settings):
        with borrowed_store(settings):
            assert await read_secret(settings) == b"1234"
        assert await read_secret(settings) == b"1234"


async def test_a_lost_key_file_is_refused_and_not_replaced(settings, tmp_path):
    key_file = tmp_path / "data/encryption.key"
    with embedded_store(settings):
        await write_secret(settings)
        key_file.unlink()
        with pytest.raises(StoreRefused, match=r"restore .*encryption\.key"):
            await read_secret(settings)
    assert not key_file.exists()


async def test_configured_keys_take_over_from_the_key_file(settings):
    with embedded_store(settings):
        await write_secret(settings)
        rotated = msgspec.structs.replace(settings, encryption_keys=[generate_key()])
        assert await read_secret(rotated) == b"1234"


def test_a_server_that_cannot_load_its_data_says_why(settings, tmp_path):
    with embedded_store(settings):
        pass
    next(tmp_path.glob("data/store/appendonlydir/*.incr.aof")).write_text("damaged\r\n" * 3)
    with pytest.raises(StoreRefused, match="Bad file format"), embedded_store(settings):
        pass


def test_an_unusable_folder_is_refused(settings, tmp_path):
    (tmp_path / "data").write_text("a file")
    with pytest.raises(StoreRefused, match=r"store\.data_dir"), embedded_store(settings):
        pass
