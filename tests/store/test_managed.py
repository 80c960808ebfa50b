"""What managed services do, imitated with a relay in front of real servers."""

import asyncio
import re

import pytest
from click.testing import CliRunner
from msgspec.structs import replace
from structlog.testing import capture_logs

from gateway.cli import main
from gateway.store import StoreRefused, StoreUnavailable, open_store
from tests.store.test_replication import RECORD, acknowledged, unhealthy
from tests.support.certificates import write_certificate
from tests.support.processes import store_table, to_toml
from tests.support.programs import require_program
from tests.support.relay import Relay
from tests.support.scrapes import scrape
from tests.support.stores import HOST, Server, free_port
from tests.support.waiting import eventually
from tests.support.world import basket, open_world, treat


def through(relay, server, **settings):
    return server.settings(url=f"redis://{HOST}:{relay.port}", **settings)


def hide_replicas(reply):
    """At the same length, which the reply has already stated."""

    def hidden(match):
        return (b"ip=0.0.0.0,port=0" + match[1] + b",x=").ljust(len(match[0]), b"0")

    return re.sub(rb"ip=[\d.]+,port=\d+(,state=\w+)", hidden, reply)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.cli.check.configure_logging", lambda _: None)
    monkeypatch.setattr("gateway.cli.local.configure_logging", lambda _: None)

    async def run(settings, *words):
        file = tmp_path / "rewards.toml"
        file.write_text(to_toml({"store": store_table(settings)}))
        result = await asyncio.to_thread(CliRunner().invoke, main, [*words, "-c", str(file)])
        return result.exit_code, result.output

    return run


async def test_a_replica_with_a_hidden_address_is_waited_for(pair):
    primary, replica = pair
    async with (
        Relay(primary.port, rewrite=hide_replicas) as relay,
        open_store(through(relay, primary)) as store,
    ):
        assert b"ip=0.0.0.0,port=0" in await store.call("INFO", "replication")
        with replica.frozen(), pytest.raises(StoreUnavailable, match="0 of 1"):
            await store.run(RECORD, ["orders"], ["a"])
        (warning,) = store.warnings
        assert "hides the address of a replica" in warning


@pytest.mark.parametrize("old_primary", ["dies", "lives"])
async def test_writes_follow_an_endpoint_to_the_promoted_replica(pair, old_primary):
    primary, replica = pair
    await eventually(lambda: re.search(r"uptime_in_seconds:(?![012]\r)", replica.call("INFO")))
    async with Relay(primary.port) as relay, open_store(through(relay, primary)) as store:
        await store.run(RECORD, ["orders"], ["before"])
        if old_primary == "dies":
            primary.kill()
        replica.call("REPLICAOF", "NO", "ONE")
        relay.server_port = replica.port
        await eventually(lambda: acknowledged(store, "orders", "after"), timeout=10)
        assert set(replica.call("SMEMBERS", "orders")) == {"before", "after"}

        if old_primary == "lives":  # and a stale name leads back to it
            relay.server_port = primary.port
            replica.kill()

            async def refused():
                try:
                    await store.run(RECORD, ["orders"], ["stray"])
                except StoreUnavailable as error:
                    return "former primary" in str(error)

            await eventually(refused, timeout=10)
            assert not primary.call("SISMEMBER", "orders", "stray")


async def test_a_promoted_replica_that_lacks_confirmed_writes_is_no_failover(pair, start):
    primary, _ = pair
    stale = start(config={"replicaof": f"{HOST} {primary.port}"})
    await eventually(lambda: primary.online_replicas() == 2)
    settings = primary.settings()
    async with open_store(settings):
        stale.call("REPLICAOF", "NO", "ONE")
    await eventually(lambda: primary.online_replicas() == 1)
    await eventually(lambda: re.search(r"uptime_in_seconds:(?![0-3]\r)", stale.call("INFO")))
    async with (
        Relay(primary.port) as relay,
        open_store(replace(settings, url=f"redis://{HOST}:{relay.port}")) as store,
    ):
        await store.run(RECORD, ["orders"], ["bought"])
        await store.refresh()
        with capture_logs() as logs:
            relay.server_port = stale.port
            primary.kill()
            await eventually(lambda: any("failover" in each["event"] for each in logs), timeout=10)
        with pytest.raises(StoreUnavailable, match="0 of 1"):
            await store.run(RECORD, ["orders"], ["bought"])
        assert "store_failover_lost_writes" in [each["event"] for each in logs]


async def test_a_primary_that_restarts_alone_is_not_taken_for_a_promoted_replica(pair):
    primary, replica = pair
    async with open_store(primary.settings()) as store:
        replica.kill()
        primary.restart()

        async def short():
            try:
                await store.refresh()
            except StoreUnavailable as error:
                return "0 of 1" in str(error)

        await eventually(short, timeout=10)
        assert not await acknowledged(store, "orders", "a")


async def test_an_operator_accepts_the_replica_that_has_replaced_another(pair, start, command):
    primary, replica = pair
    settings = primary.settings()
    async with open_store(settings) as store:
        successor = start(config={"replicaof": f"{HOST} {primary.port}"})
        await eventually(lambda: primary.online_replicas() == 2)
        await store.refresh()
        replica.kill()
        await eventually(lambda: unhealthy(store))
        with pytest.raises(StoreUnavailable, match=r"1 of 2.*store accept-replicas"):
            await store.run(RECORD, ["orders"], ["a"])
        await eventually(store.missing_replicas.reported)

        status, said = await command(settings, "store", "accept-replicas")
        assert (status, "now wait for 1 store replica" in said) == (0, True), said
        await eventually(lambda: acknowledged(store, "orders", "a"))
        successor.kill()
        await eventually(lambda: unhealthy(store))
        with pytest.raises(StoreUnavailable, match="0 of 1"):
            await store.refresh()


@pytest.mark.parametrize("fault", ["dead", "frozen"])
async def test_a_shortage_is_named_to_callers_and_in_the_log_gauge_and_check(pair, command, fault):
    primary, replica = pair
    settings = primary.settings()
    async with open_world(settings) as world:
        with capture_logs() as logs, replica.frozen():
            if fault == "dead":
                primary.call("CLIENT", "KILL", "TYPE", "replica")
            reply = await world.post("orders", basket(treat("gps")), key="k")
            assert (reply.status_code, reply.json()["code"]) == (503, "store_unavailable")
            assert "replicas" in reply.json()["detail"]
            assert HOST not in reply.text
            await eventually(lambda: any("replicas" in each.get("detail", "") for each in logs))
            assert (await scrape(world.running)).values("store_up") == [0]
            status, said = await command(settings, "check")
            assert (status, "0 of 1 store replicas" in said) == (1, True), said
        await eventually(world.gateway.store.healthy)
        assert (await scrape(world.running)).values("store_up") == [1]


async def test_a_service_without_wait_is_refused_every_time_unless_it_is_durable(start):
    hidden = {"rename-command WAIT": '""', "rename-command CONFIG": '""'}
    primary = start(config=hidden)
    start(config={"replicaof": f"{HOST} {primary.port}"})
    await eventually(primary.online_replicas)
    settings = primary.settings()
    for _ in range(2):
        with pytest.raises(StoreRefused, match="does not allow WAIT"):
            async with open_store(settings):
                pass
    async with open_store(primary.settings(durable_service=True)) as store:
        assert await store.run(RECORD, ["orders"], ["a"]) == 1


async def test_a_durable_service_needs_no_log_of_its_own_but_must_not_evict(start):
    server = start(config={"appendonly": "no", "appendfsync": "no"})
    async with open_store(server.settings(durable_service=True)) as store:
        await store.refresh()
        assert (store.warnings, await store.run(RECORD, ["orders"], ["a"])) == ([], 1)
        server.call("CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "volatile-lru")
        await eventually(lambda: unhealthy(store))
    with pytest.raises(StoreRefused, match="evicts keys"):
        async with open_store(server.settings(durable_service=True)):
            pass


async def test_a_certificate_is_checked_against_the_server_name_that_is_set(tmp_path):
    certificate, key = write_certificate(tmp_path, "store.example.com")
    port = free_port()
    config = {"tls-cert-file": certificate, "tls-key-file": key, "tls-auth-clients": "no"}
    binary = require_program("redis-server")
    with Server(tmp_path / "store", binary=binary, config=config | {"tls-port": port}) as server:
        tls = {"url": f"rediss://{HOST}:{port}", "tls_ca_file": certificate}
        # The certificate is good for the address too, which must no longer count.
        with pytest.raises(StoreRefused, match=r"not trusted.*store\.tls_server_name"):
            async with open_store(server.settings(**tls, tls_server_name="other.example.com")):
                pass
        async with open_store(server.settings(**tls, tls_server_name="store.example.com")) as store:
            assert await store.call("PING") == b"PONG"


@pytest.mark.slow
async def test_the_connection_for_writes_outlasts_a_proxy_that_forgets_idle_ones(pair, monkeypatch):
    monkeypatch.setattr("gateway.store.node.KEEP_ALIVE_INTERVAL", 0.1)
    primary, _ = pair
    async with (
        Relay(primary.port, forget_after=2.5) as relay,
        open_store(through(relay, primary)) as store,
    ):
        await store.run(RECORD, ["orders"], ["a"])
        idle_until = store.now() + 3
        await eventually(lambda: store.now() > idle_until)
        assert await store.run(RECORD, ["orders"], ["b"]) == 1
