"""Replicas that share one real store."""

import asyncio
from decimal import Decimal

import msgspec
import pytest

from gateway.bootstrap import Role, open_gateway
from gateway.catalogue import builder, losses, refresher, repository, service
from gateway.catalogue.repository import CatalogueRepository
from gateway.config import read_config
from gateway.lib.errors import Unavailable
from gateway.lib.leases import LeaseLost
from gateway.store import StoreUnavailable
from providers.errors import ReadFailed
from providers.listings import Listing, product_id, variant_id
from schemas.events import CatalogueEvent
from tests.catalogue.shop import ShopAdapter, listing, tables
from tests.support.stores import Server
from tests.support.waiting import eventually


@pytest.fixture
def configured(shops, store_settings):
    def config(*connections, store=store_settings, **settings):
        return msgspec.structs.replace(read_config(tables(*connections, **settings)), store=store)

    return config


@pytest.fixture
def replica(stack, configured):
    async def start(role=None, **settings):
        return await stack.enter_async_context(open_gateway(configured(**settings), role=role))

    return start


def staff(gateway):
    return gateway.config.programmes["staff"]


def names(gateway):
    return [product.name for product in gateway.catalogues.view(staff(gateway)).products()]


async def status(gateway):
    return (await gateway.catalogues.status())["a"]


async def events(gateway, programme="staff"):
    logged = await gateway.events.read(programme, limit=100)
    return [msgspec.json.decode(event.data, type=CatalogueEvent) for event in logged]


async def parts(store):
    return set(await store.call("HKEYS", CatalogueRepository(store, "a")._parts))


async def turn(gateway):
    """One round of a replica's background work."""
    await gateway.catalogues._refresh_if_due("a")


async def test_fifty_replicas_starting_cold_cause_one_fetch(shops, replica):
    shops["a"].listings = [listing("tea")]
    gateways = [await replica() for _ in range(50)]
    for gateway in gateways:
        gateway.catalogues.start(refreshing=True)
    await eventually(lambda: all(gateway.catalogues.ready for gateway in gateways))
    assert all(names(gateway) == ["tea"] for gateway in gateways)
    assert len(shops["a"].fetches) == 1


async def test_an_api_replica_follows_versions_and_never_fetches(shops, replica):
    shops["a"].listings = [listing("tea")]
    worker = await replica()
    await worker.catalogues.refresh("a")
    api = await replica(Role.API, catalogue_refresh=0.01)
    assert api.catalogues.ready
    assert names(api) == ["tea"]
    shops["a"].listings = [listing("gin")]
    await worker.catalogues.refresh("a")
    fetches = len(shops["a"].fetches)
    await eventually(lambda: names(api) == ["gin"])
    assert len(shops["a"].fetches) == fetches == 3  # the third confirmed that the tea has gone


@pytest.mark.parametrize(
    ("listings", "error", "said"),
    [
        ([listing("gin"), listing("rum")], ReadFailed("timeout"), "timeout"),
        ([listing("gin")], KeyError("a secret"), "unexpected KeyError; see the log"),
        ([], None, "accept_empty"),
    ],
)
async def test_a_bad_fetch_keeps_the_last_good_version(shops, replica, listings, error, said):
    shops["a"].listings = [listing("tea")]
    gateway = await replica()
    await gateway.catalogues.refresh("a")
    good = await status(gateway)
    shops["a"].listings, shops["a"].error = listings, error
    with pytest.raises((ReadFailed, KeyError)):
        await gateway.catalogues.refresh("a")
    after = await status(gateway)
    assert said in after.error
    assert (after.version, after.fetched_at) == (good.version, good.fetched_at)
    assert names(gateway) == names(await replica()) == ["tea"]
    await turn(gateway)
    assert len(shops["a"].fetches) == 2


async def test_a_catalogue_that_never_loaded_is_not_a_missing_variant(shops, replica, monkeypatch):
    monkeypatch.setattr(refresher, "FIRST_RETRY", 0.01)
    shops["a"].listings, shops["a"].error = [listing("tea")], ReadFailed("timeout")
    gateway = await replica(Role.ALL)
    await eventually(lambda: gateway.catalogues.ready)
    with pytest.raises(Unavailable):
        gateway.catalogues.view(staff(gateway)).find_variant(variant_id("a", "tea"))
    with pytest.raises(Unavailable):
        gateway.catalogues.view(staff(gateway)).find_sku("a", "tea")
    assert gateway.catalogues.offer("a", "tea") is None

    shops["a"].error = None
    await eventually(lambda: gateway.catalogues.offer("a", "tea"))
    assert gateway.catalogues.view(staff(gateway)).find_variant("var_none") is None
    assert (await status(gateway)).error is None


async def test_unreadable_products_and_duplicates_are_counted(shops, replica):
    twin = listing("gin", "5", "6")
    twin.product.variants[0] = listing("tea").product.variants[0]
    hollow = Listing(listing("rum").product, [])
    shops["a"].listings = [listing("tea", "1"), twin, listing("tea", "2"), hollow]
    shops["a"].extras = {"skipped": 3}
    gateway = await replica()
    await gateway.catalogues.refresh("a")
    seen = await status(gateway)
    assert (seen.products, seen.skipped, seen.duplicates) == (2, 4, 2)
    assert [each.id for each in seen.skipped_products] == ["rum"]
    assert gateway.catalogues.offer("a", "tea").price == 1
    assert gateway.catalogues.offer("a", "gin-1").price == 6


async def test_skipped_products_are_listed_within_bounds_even_without_ids(shops, replica):
    shops["a"].listings = [listing("tea")]
    reasons = ["no price\x1b" + "!" * 999] * 150
    shops["a"].extras = {"skipped": 150, "skip_reasons": reasons}
    await (await replica()).catalogues.refresh("a")
    seen = await status(await replica())
    assert (seen.skipped, len(seen.skipped_products)) == (150, builder.MAX_SKIPPED_LISTED)
    first = seen.skipped_products[0]
    assert (first.id, first.reason[:13], len(first.reason)) == (None, "no price\\x1b!", 203)


async def test_changes_add_to_the_skipped_products_and_mend_them(shops, replica):
    def skipping(*ids):
        return {"skipped": len(ids), "skipped_ids": ids, "skip_reasons": ["no price"] * len(ids)}

    shops["a"].listings, shops["a"].extras = [listing("tea")], skipping("gin", "rum")
    gateway = await replica(incremental=True, catalogue_refresh=0.01)
    await turn(gateway)
    shops["a"].changes, shops["a"].extras = [listing("gin")], skipping("rum", "ale")

    async def changes_taken():
        await turn(gateway)
        return len(shops["a"].asked_since) > 1

    await eventually(changes_taken)
    seen = await status(gateway)
    assert (seen.skipped, [each.id for each in seen.skipped_products]) == (2, ["rum", "ale"])


TEN = [listing(f"p{n}") for n in range(10)]


@pytest.mark.parametrize(
    ("settings", "paged", "fetched", "kept", "lost"),
    [
        ({}, False, [TEN[2:]], 8, None),
        ({}, False, [TEN[3:], TEN[3:]], 7, 3),
        ({}, False, [TEN[3:], TEN], 10, None),
        ({}, False, [TEN[3:], TEN[1:7]], 9, None),
        ({"catalogue_max_loss": "50%"}, False, [TEN[5:]], 5, None),
        ({"catalogue_max_loss": 0}, False, [TEN[1:], TEN[1:]], 9, 1),
        # One went and one came, so the count stood still while p5 slipped between two pages.
        ({}, True, [[*TEN[:5], *TEN[6:], listing("new")], [*TEN[1:], listing("new")]], 11, None),
        ({}, True, [TEN[1:], TEN[1:]], 9, None),
        ({}, True, [TEN], 10, None),
    ],
)
async def test_a_doubtful_loss_is_confirmed_by_a_second_fetch(
    shops, replica, monkeypatch, settings, paged, fetched, kept, lost
):
    monkeypatch.setattr(ShopAdapter, "catalogue_is_paged", paged)
    shops["a"].next_listings = [TEN, *fetched]
    gateway = await replica(**settings)
    for _ in range(2):
        await gateway.catalogues.refresh("a")
    seen = await status(gateway)
    assert len(shops["a"].fetches) == 1 + len(fetched)
    assert (len(names(gateway)), seen.duplicates) == (kept, 0)
    assert (seen.loss and (seen.loss.products, seen.loss.before)) == (lost and (lost, 10))
    assert sum(event.removed.count for event in await events(gateway)) == max(10 - kept, 0)


async def test_a_large_loss_shows_for_a_while_or_until_an_operator_refreshes(
    shops, replica, monkeypatch
):
    gateway = await replica(catalogue_refresh=0.01)

    async def loss_after_a_refresh_of(listings):
        shops["a"].listings, before = listings, len(shops["a"].fetches)

        async def fetched():
            await turn(gateway)
            return len(shops["a"].fetches) > before

        await eventually(fetched)
        return (await status(gateway)).loss

    assert await loss_after_a_refresh_of(TEN) is None
    loss = await loss_after_a_refresh_of(TEN[5:])
    assert await loss_after_a_refresh_of(TEN[5:]) == loss is not None
    await gateway.catalogues.refresh("a")
    assert (await status(gateway)).loss is None

    assert await loss_after_a_refresh_of(TEN[8:])
    monkeypatch.setattr(losses, "SHOWN_FOR", 0)
    assert await loss_after_a_refresh_of(TEN[8:]) is None


async def test_the_same_products_in_another_order_build_no_index(shops, replica, monkeypatch):
    shops["a"].listings = [listing("tea"), listing("gin")]
    gateway = await replica()
    await gateway.catalogues.refresh("a")
    first = await status(gateway)
    shops["a"].listings.reverse()
    monkeypatch.delattr(builder, "encoded_index")
    await gateway.catalogues.refresh("a")
    assert (await status(gateway)).fetched_at > first.fetched_at
    assert len(await events(gateway)) == 1


async def test_changes_are_merged_and_a_full_refresh_finds_removals(shops, replica, configured):
    shops["a"].listings = [listing("gin"), listing("tea")]
    often = {"incremental": True, "catalogue_refresh": 0.01}
    gateway = await replica(Role.ALL, **often)
    await eventually(lambda: shops["a"].asked_since)
    shops["a"].changes = [listing("tea", "12"), listing("rum")]
    shops["a"].listings = shops["a"].changes
    await eventually(lambda: names(gateway) == ["gin", "rum", "tea"])
    assert gateway.catalogues.offer("a", "tea").price == 12
    assert len(shops["a"].fetches) == 1
    await gateway.configure(configured(**often, catalogue_full_refresh=0.01))
    await eventually(lambda: names(gateway) == ["rum", "tea"])


async def test_the_newest_settings_win_without_thrashing(shops, replica, configured, store):
    shops["a"].listings = [listing("tea")]
    old, new = await replica(segment="old"), await replica(segment="old")
    await turn(old)
    await new.configure(configured(segment="old", timeout=5))
    await turn(new)
    assert shops["a"].fetches == ["old"]

    await new.configure(configured(segment="new"))
    for gateway in (new, old) * 3:
        await turn(gateway)
    assert shops["a"].fetches == ["old", "new"]

    # The change is rolled back by stopping that replica, whose hold then lapses.
    held = refresher.fingerprint(new.config.providers["a"])
    await store.call("DEL", CatalogueRepository(store, "a")._key("held", held))
    await turn(old)
    assert shops["a"].fetches == ["old", "new", "old"]


async def test_a_replica_that_lost_its_lease_publishes_nothing(shops, replica, store):
    stalled, other = await replica(), await replica()
    shops["a"].listings, shops["a"].hold = [listing("stale")], (hold := asyncio.Event())
    slow = asyncio.create_task(stalled.catalogues.refresh("a"))
    await eventually(lambda: shops["a"].fetches)
    await store.call("DEL", CatalogueRepository(store, "a")._lease)
    shops["a"].listings, shops["a"].hold = [listing("fresh")], None
    await other.catalogues.refresh("a")
    published = await parts(store)
    hold.set()
    with pytest.raises(LeaseLost):
        await slow
    assert names(await replica()) == ["fresh"]
    assert await parts(store) == published


async def test_a_slow_fetch_keeps_its_lease(shops, replica, store, monkeypatch):
    monkeypatch.setattr(repository, "LEASE", 1.0)
    shops["a"].listings, shops["a"].hold = [listing("tea")], asyncio.Event()
    gateways = [await replica(Role.ALL), await replica(Role.ALL)]
    lapse = store.now() + 1.5
    await eventually(lambda: store.now() > lapse)
    shops["a"].hold.set()
    await eventually(lambda: all(gateway.catalogues.ready for gateway in gateways))
    assert len(shops["a"].fetches) == 1


async def out_of_reach(*_, **__):
    raise StoreUnavailable


async def test_old_versions_and_abandoned_parts_are_removed(shops, replica, store, monkeypatch):
    gateway = await replica()
    shops["a"].listings = [listing("gin")]
    await gateway.catalogues.refresh("a")
    shops["a"].listings = [listing("tea")]
    await gateway.catalogues.refresh("a")
    published = await parts(store)
    assert len(published) == 2

    shops["a"].listings = [listing("rum")]
    with monkeypatch.context() as patch:
        patch.setattr(CatalogueRepository, "record", out_of_reach)
        with pytest.raises(StoreUnavailable):
            await gateway.catalogues.refresh("a")
    assert await parts(store) > published
    shops["a"].listings = [listing("tea")]
    await gateway.catalogues.refresh("a")
    assert await parts(store) == published


async def test_a_version_with_a_lost_part_is_published_again(shops, replica, store):
    shops["a"].listings = [listing("tea")]
    await (await replica()).catalogues.refresh("a")
    await store.call("HDEL", CatalogueRepository(store, "a")._parts, min(await parts(store)))
    late = await replica(Role.ALL)
    await eventually(lambda: late.catalogues.ready)
    assert names(await replica()) == ["tea"]
    assert len(await events(late)) == 1


async def test_each_programme_gets_an_event_for_the_changes_that_it_can_see(shops, replica):
    acme = {"providers": ["a"], "include": [{"brand": "acme"}]}
    gateway = await replica(programmes={"acme": acme})
    kept = listing("pot", brand="Acme")
    shops["a"].listings = [kept, listing("gin"), listing("tea")]
    await gateway.catalogues.refresh("a")
    shops["a"].listings = [kept, listing("tea", "11"), *(listing(f"n{n}") for n in range(150))]
    await gateway.catalogues.refresh("a")

    _, event = await events(gateway)
    assert (event.products, event.added.count, len(event.added.ids)) == (152, 150, 100)
    assert event.removed.ids == [product_id("a", "gin")]
    assert event.repriced.ids == [product_id("a", "tea")]
    assert [each.added.ids for each in await events(gateway, "acme")] == [[kept.product.id]]


async def test_an_event_outlives_its_publisher(shops, replica, monkeypatch):
    shops["a"].listings = [listing("tea")]
    dying = await replica()
    monkeypatch.setattr(dying.events, "append", out_of_reach)
    with pytest.raises(StoreUnavailable):
        await dying.catalogues.refresh("a")
    heir = await replica()
    await turn(heir)
    await turn(heir)
    assert [event.added.count for event in await events(heir)] == [1]
    assert len(shops["a"].fetches) == 1


async def test_a_reload_loads_a_new_connection_before_the_swap(shops, replica, configured):
    shops["b"].listings = [listing("gin", provider="b")]
    gateway = await replica(Role.API)
    await gateway.configure(configured("b"))
    assert gateway.catalogues.view(staff(gateway)).find_sku("b", "gin").offer.price == Decimal(10)


async def test_a_reload_waits_only_so_long(shops, replica, configured, monkeypatch):
    shops["b"].listings, shops["b"].hold = [listing("gin", provider="b")], asyncio.Event()
    gateway = await replica(Role.ALL)
    monkeypatch.setattr(service, "LOAD_WITHIN", 0.05)
    await gateway.configure(configured("a", "b"))
    with pytest.raises(Unavailable):
        gateway.catalogues.view(staff(gateway)).find_variant(variant_id("b", "gin"))
    shops["b"].hold.set()
    await eventually(lambda: gateway.catalogues.offer("b", "gin"))
    assert len(shops["b"].fetches) == 1


async def test_reads_go_on_while_the_store_is_down(shops, configured, store_binary, tmp_path):
    shops["a"].listings = [listing("tea")]
    with Server(tmp_path, binary=store_binary) as server:
        async with open_gateway(configured(store=server.settings())) as gateway:
            await eventually(lambda: gateway.catalogues.ready)
            server.kill()
            assert (await status(gateway)).products == 1
            assert b'"total":1' in gateway.catalogues.page("staff", b"q=te").body
