import asyncio
import re
import traceback

import msgspec
import pytest

from gateway.store import Script, StoreRefused, StoreUnavailable, generate_key, open_store
from tests.store.manual import documented_rules
from tests.support.certificates import write_certificate
from tests.support.programs import require_program
from tests.support.stores import HOST, Server, free_port

COUNT = Script("return redis.call('INCR', KEYS[1])")


async def warnings_from(settings):
    async with open_store(settings) as store:
        return store.warnings


@pytest.mark.parametrize(
    ("config", "fix"),
    [
        ({"appendonly": "no"}, "set appendonly yes"),
        ({"appendfsync": "everysec"}, "set appendfsync always"),
        ({"no-appendfsync-on-rewrite": "yes"}, "set no-appendfsync-on-rewrite no"),
        ({"maxmemory": "1gb", "maxmemory-policy": "allkeys-lru"}, "maxmemory-policy noeviction"),
        ({"appendonly": "no", "rename-command": 'CONFIG ""'}, "set appendonly yes"),
    ],
)
async def test_a_store_that_can_forget_is_refused_unless_allowed(start, config, fix):
    server = start(config=config)
    with pytest.raises(StoreRefused, match=fix):
        await warnings_from(server.settings())
    assert fix in (await warnings_from(server.settings(allow_unsafe=True)))[0]


async def test_an_eviction_policy_without_a_memory_limit_is_harmless(start):
    assert await warnings_from(start(config={"maxmemory-policy": "allkeys-lru"}).settings()) == []


async def test_a_store_that_hides_its_settings_gets_a_warning(start):
    [warning] = await warnings_from(start(config={"rename-command": 'CONFIG ""'}).settings())
    assert "hides its settings" in warning


async def test_redis_before_7_is_refused(store_server):
    info = b"redis_version:6.2.14\r\nrole:master\r\n"
    replies = {
        b"PING": b"+PONG\r\n",
        b"INFO": b"$%d\r\n%s\r\n" % (len(info), info),
        b"TIME": b"*2\r\n$1\r\n1\r\n$1\r\n0\r\n",
    }
    finished = asyncio.Event()

    async def old_redis(reader, writer):
        while line := await reader.readline():
            writer.write(replies.get(line.strip(), b""))
        writer.close()
        finished.set()

    async with await asyncio.start_server(old_redis, HOST, 0) as server:
        url = f"redis://{HOST}:{server.sockets[0].getsockname()[1]}"
        with pytest.raises(StoreRefused, match="Use Redis 7 or later"):
            await warnings_from(store_server.settings(url=url, cluster=False, cluster_nodes=[]))
        await finished.wait()


async def test_a_single_server_is_not_a_cluster(start):
    with pytest.raises(StoreRefused, match=r"Remove store\.cluster"):
        await warnings_from(start().settings(cluster=True))


async def test_the_url_chooses_the_database(start):
    server = start()
    await warnings_from(server.settings(url=f"{server.url}/3"))
    assert re.findall(r"db\d+", server.call("INFO", "keyspace")) == ["db3"]


async def test_data_from_a_newer_release_is_refused(store, store_settings):
    await store.call("HSET", store.key("meta"), "format", 4)
    with pytest.raises(StoreRefused, match="Upgrade the gateway"):
        await warnings_from(store_settings)


async def test_replicas_starting_together_agree_on_digests(store_settings):
    async def digest():
        async with open_store(store_settings) as store:
            return store.encryptor.digest("customer", "e-17")

    assert len(set(await asyncio.gather(*(digest() for _ in range(5))))) == 1


async def test_keys_rotate_replica_by_replica_and_none_is_dropped_early(store_settings):
    old, new = generate_key(), generate_key()

    def holding(*keys):
        return msgspec.structs.replace(store_settings, encryption_keys=list(keys))

    async with open_store(holding(old)) as store:
        digest = store.encryptor.digest("customer", "e-17")
        encrypted = store.encryptor.encrypt(b"1234", "order")
    async with open_store(holding(old, new)) as behind, open_store(holding(new, old)) as ahead:
        assert not ahead.encryptor.is_current(encrypted)
        reencrypted = ahead.encryptor.encrypt(ahead.encryptor.decrypt(encrypted, "order"), "order")
        assert behind.encryptor.decrypt(reencrypted, "order") == b"1234"
        for key in (old, new):
            with pytest.raises(StoreRefused, match=r"Add it to store\.encryption_keys"):
                await warnings_from(holding(key))
        await ahead.retire_old_keys()
    async with open_store(holding(new)) as store:
        assert store.encryptor.is_current(reencrypted)
        assert store.encryptor.digest("customer", "e-17") == digest


@pytest.fixture
def tls_settings(tmp_path):
    """Settings for a server that wants mutual TLS and the user from the documentation."""
    certificate, key = write_certificate(tmp_path)
    port = free_port()
    config = {
        "tls-port": port,
        "tls-cert-file": certificate,
        "tls-key-file": key,
        "tls-ca-cert-file": certificate,
        "user gateway": " ".join(documented_rules("gateway", "p@ss")),
        "user default": "off",
    }
    with Server(
        tmp_path / "store", binary=require_program("redis-server"), config=config
    ) as server:
        yield server.settings(
            url=f"rediss://gateway:p%40ss@{HOST}:{port}",
            tls_ca_file=certificate,
            tls_cert_file=certificate,
            tls_key_file=key,
            key_prefix="rg",
        )


async def test_mutual_tls_and_the_documented_user_suffice(tls_settings):
    url = tls_settings.url.replace("gateway:p%40ss@", "")
    apart = msgspec.structs.replace(tls_settings, url=url, username="gateway", password="p@ss")
    for expected, settings in enumerate([tls_settings, apart], start=1):
        async with open_store(settings) as store:
            assert store.warnings == []
            assert await store.run(COUNT, [store.key("n")], []) == expected
            assert await store.call("WAIT", 0, 1) == 0
            assert [key async for key in store.scan(store.key("n"))] == [b"rg:n"]


async def test_access_mistakes_name_their_fix_and_never_the_password(tls_settings):
    for mistake, fix in [
        ({"url": tls_settings.url.replace("p%40ss", "mistyped")}, "Check the user name"),
        ({"tls_ca_file": None}, r"not trusted.*store\.tls_ca_file"),
        ({"tls_ca_file": "absent.pem"}, r"store\.tls_ca_file must be"),
        ({"tls_key_file": "absent.pem"}, r"store\.tls_key_file must be"),
        ({"key_prefix": "other"}, r"ACL and store\.key_prefix"),
    ]:
        with pytest.raises(StoreRefused, match=fix) as refusal:
            await warnings_from(msgspec.structs.replace(tls_settings, **mistake))
        assert "mistyped" not in str(refusal.value)
    with pytest.raises(StoreUnavailable):
        await warnings_from(
            msgspec.structs.replace(tls_settings, tls_cert_file=None, tls_key_file=None)
        )


async def test_a_ca_file_replaces_the_systems_authorities(tls_settings, tmp_path, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", tls_settings.tls_ca_file)
    assert await warnings_from(msgspec.structs.replace(tls_settings, tls_ca_file=None)) == []
    (tmp_path / "other").mkdir()
    other, _ = write_certificate(tmp_path / "other")
    with pytest.raises(StoreRefused, match="not trusted"):
        await warnings_from(msgspec.structs.replace(tls_settings, tls_ca_file=other))


async def test_a_password_that_the_server_echoes_is_not_repeated(start):
    settings = start(config={"rename-command": 'AUTH ""'}).settings(password="echoed")
    with pytest.raises(StoreUnavailable, match="unknown command") as failure:
        await warnings_from(settings)
    assert settings.password not in "".join(traceback.format_exception(failure.value))
