"""Taking over from an earlier release. `tests/upgrade` does the same with the real one."""

import asyncio

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gateway.admin.startup.upgrade import EarlierReleaseRunning
from gateway.bootstrap import Gateway, open_gateway
from gateway.cli import main
from gateway.config import ConfigError, read_config
from gateway.lib.tasks import Tasks, repeat
from gateway.orders.tracking.feed_state import FeedStates
from gateway.store import StoreRefused, open_store
from gateway.store.keyring import FORMAT_VERSION
from gateway.tools.backup.restore import check_again
from tests.admin.format_1.make import ENCRYPTION_KEY
from tests.admin.startup.test_stored_formats import EARLIER_FORMATS, Stored
from tests.support.processes import store_table, to_toml
from tests.support.waiting import eventually


@pytest.fixture(params=EARLIER_FORMATS, ids="format_{}".format)
async def gateway(store_settings, request):
    """On an earlier release's data, and not yet started."""
    settings = replace(store_settings, encryption_keys=[ENCRYPTION_KEY])
    await Stored(request.param).load_keys(settings)
    async with open_store(settings) as store:
        yield Gateway(replace(read_config({}), store=settings), store)


async def announce(store, format, *, ago=0):
    """As a gateway of that format does."""
    member = store.encryptor.key_ids[0] + ("" if format == 1 else f"/{format}")
    await store.call("ZADD", store.key("sealers"), store.now() - ago, member)


async def stored_format(store):
    return int(await store.call("HGET", store.key("meta"), "format"))


async def test_the_format_is_raised_only_once_the_earlier_release_is_silent(gateway):
    store, format, earlier = gateway.store, gateway.store.format, Tasks()
    await announce(store, format)
    earlier.start(repeat(lambda: announce(store, format), every=0.05))
    with pytest.raises(EarlierReleaseRunning):
        await gateway.upgrade.take_over()
    await earlier.drain()
    assert await stored_format(store) == format

    await announce(store, format, ago=5.5)
    await gateway.upgrade.take_over()
    assert await stored_format(store) == 3
    assert await gateway.maintenance.key_usage.by_earlier_releases() == {}


@pytest.mark.parametrize("gateway", [2], indirect=True)
async def test_a_gateway_that_outlived_the_previous_upgrade_is_still_caught_up_with(gateway):
    store = gateway.store
    for format in (1, 2, FORMAT_VERSION, FORMAT_VERSION + 1):
        await announce(store, format, ago=60)
    await gateway.upgrade.take_over()
    assert list(await gateway.maintenance.key_usage.by_earlier_releases()) == [
        store.encryptor.key_ids[0]
    ]


async def test_a_start_that_is_refused_leaves_the_store_to_the_earlier_release(gateway):
    table = {"kind": "gps", "base_url": "https://gps.example.com", "token": "unused"}
    config = read_config({"providers": {"uk": table | {"formerly": "stuff"}}})
    with pytest.raises(ConfigError, match="stuff"):
        async with open_gateway(replace(config, store=gateway.store.settings), role=None):
            pass
    with pytest.raises(StoreRefused, match="was not restored"):
        await check_again(gateway.config)
    assert await stored_format(gateway.store) in EARLIER_FORMATS


@pytest.mark.parametrize("gateway", [1], indirect=True)
async def test_orders_that_it_adds_after_the_journal_has_opened_are_entered(gateway):
    store, journal, watching = gateway.store, gateway.finance.journal, Tasks()
    await gateway.upgrade.take_over()
    await gateway.registry.read()
    for repository in gateway.repositories:
        await store.call("HSET", journal.state_key("staff"), f"{repository.name} opened", "done")
    await gateway.finance.backfill.complete("staff")
    assert not await store.call("EXISTS", journal.key("staff"))

    async def has_gone():
        return not await gateway.maintenance.key_usage.by_earlier_releases()

    # It has read the feed up to now, and passed over the orders that it cannot read.
    feed = FeedStates(store).key("gps")
    await store.call("HSET", feed, "since", store.now())
    await announce(store, 1, ago=60)
    watching.start(gateway.upgrade.watch())
    await eventually(has_gone)
    await watching.drain()
    assert await store.call("EXISTS", journal.key("staff"))
    assert float(await store.call("HGET", feed, "held_from") or 0) == store.upgraded_at


async def test_rotating_keys_says_that_it_took_the_store_over(gateway, tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.cli.local.configure_logging", lambda _: None)
    file = tmp_path / "rewards.toml"
    file.write_text(to_toml({"store": store_table(gateway.store.settings)}))
    for is_first in (True, False):
        result = await asyncio.to_thread(CliRunner().invoke, main, ["rotate-keys", "-c", str(file)])
        assert "Everything is encrypted" in result.output
        assert ("can no longer start" in result.output) == is_first
