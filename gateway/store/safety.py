"""Refusing a store that could forget a write, since a forgotten claim can buy twice."""

import asyncio
import contextlib

import structlog

from gateway.store.connection import NodeConnection
from gateway.store.errors import CommandRejected, StoreRefused, StoreUnavailable
from gateway.store.node import BARRIER, Node, read_info
from gateway.store.options import ConnectionOptions
from gateway.store.settings import NodeAddress, StoreSettings
from gateway.store.topology import Topology

log = structlog.get_logger(__name__)

_MIN_VERSION = 7
_LOG_WAIT_MS = 500
# The default of auto-aof-rewrite-min-size.
_SMALLEST_ROUTINE_REWRITE = 64 * 2**20


async def check_safety(topology: Topology, settings: StoreSettings) -> list[str]:
    """Raises StoreRefused, or logs and returns what the operator should still know."""
    risks: list[str] = []
    warnings: list[str] = []
    for node in topology.primaries:
        await _inspect(node.connection, settings, risks, warnings)
        info = await read_info(node.connection, "persistence")
        risks += await _risks_in_first_log(node, info, topology.options, settings)
        if node.replicas.needed:
            await _require_wait(node)
    replicas = {
        address
        for node in topology.primaries
        for address in node.replicas.listed or node.replicas.attached
        if not settings.durable_service  # a durable service fills its replicas from its own log
    }
    for address in sorted(replicas):
        await _inspect_replica(address, topology.options, settings, risks, warnings)
    if risks and not settings.allow_unsafe:
        raise StoreRefused(
            f"The store could forget an order and buy it twice. {' '.join(risks)} "
            "To accept that risk, set store.allow_unsafe = true."
        )
    for warning in risks + warnings:
        log.warning("store_not_proven_safe", detail=warning)
    return risks + warnings


async def recheck_primaries(topology: Topology, settings: StoreSettings) -> None:
    """Stops durable writes to each primary that has turned unsafe."""
    await asyncio.gather(*(_recheck(node, topology, settings) for node in topology.primaries))


async def _recheck(node: Node, topology: Topology, settings: StoreSettings) -> None:
    info = await read_info(node.connection, "memory", "persistence")
    # A refused CONFIG is not repeated: twice a second would fill the server's log of denials.
    ask = not (node.hides_settings or settings.durable_service)
    unsynced = await _risks_in_config(node.connection) if ask else None
    node.hides_settings = unsynced is None
    unlogged = await _risks_in_first_log(node, info, topology.options, settings)
    node.risks = _risks_in_info(node.address, info, settings) + (unsynced or []) + unlogged


async def _risks_in_first_log(
    node: Node, info: dict[str, str], options: ConnectionOptions, settings: StoreSettings
) -> list[str]:
    """After `CONFIG SET appendonly yes`, a restart loses every write until a rewrite has ended.

    INFO shows that rewrite just as it shows a routine one, during which writes are safe.
    """
    is_rewriting = "1" in (info.get("aof_rewrite_in_progress"), info.get("aof_rewrite_scheduled"))
    has_failed = info.get("aof_last_bgrewrite_status") == "err"
    if settings.durable_service or info.get("aof_enabled") != "1":
        return []
    if not (is_rewriting or has_failed):
        return []
    connection = NodeConnection(node.address, options)  # its own, since WAITAOF blocks it
    try:
        await connection.call("EVAL", BARRIER, 1, node.barrier_keys[0])
        is_usable = bool((await connection.call("WAITAOF", 1, 0, _LOG_WAIT_MS))[0])
    except CommandRejected:  # before Redis 7.2, or denied: only a log that never existed shows
        has_base = info.get("aof_base_size") != "0"
        is_usable = has_base or int(info.get("aof_current_size", 0)) >= _SMALLEST_ROUTINE_REWRITE
    finally:
        await connection.close()
    return [] if is_usable else [f"{node.address} is still making its first write log: wait."]


async def _require_wait(node: Node) -> None:
    try:
        await node.connection.call("WAIT", 0, 1)
    except CommandRejected as error:
        raise StoreRefused(
            f"The store at {node.address} does not allow WAIT ({error}), so its replicas cannot "
            "confirm a write. Allow it in the user's ACL. If the service logs each write durably "
            "before it replies, set store.durable_service = true. To accept that a failover can "
            "buy twice, set store.replicas = 0."
        ) from error


async def _inspect_replica(
    address: NodeAddress,
    options: ConnectionOptions,
    settings: StoreSettings,
    risks: list[str],
    warnings: list[str],
) -> None:
    if not address.port:
        warnings.append("The store hides the address of a replica, so its settings are unchecked.")
        return
    connection = NodeConnection(address, options)
    try:
        await _inspect(connection, settings, risks, warnings)
    except (StoreUnavailable, CommandRejected) as error:
        warnings.append(f"The store replica at {address} could not be checked. {error}")
    finally:
        await connection.close()


async def _inspect(
    connection: NodeConnection, settings: StoreSettings, risks: list[str], warnings: list[str]
) -> None:
    address = connection.address
    info = await read_info(connection)
    version = info.get("redis_version", "unknown")
    major = version.partition(".")[0]
    if not major.isdigit() or int(major) < _MIN_VERSION:
        raise StoreRefused(
            f"The store at {address} is Redis {version}. Use Redis 7 or later, or Valkey."
        )
    if info.get("cluster_enabled") == "1" and not settings.cluster:
        raise StoreRefused(f"The store at {address} is a cluster. Set store.cluster = true.")

    risks += _risks_in_info(address, info, settings)
    if settings.durable_service:
        if "maxmemory_policy" not in info:
            warnings.append(f"{address} hides its maxmemory-policy. Make sure it is noeviction.")
        return
    if (unsynced := await _risks_in_config(connection)) is None:
        warnings.append(
            f"{address} hides its settings. Make sure it has appendonly yes, "
            "appendfsync always and maxmemory-policy noeviction."
        )
    risks += unsynced or []


def _risks_in_info(
    address: NodeAddress, info: dict[str, str], settings: StoreSettings
) -> list[str]:
    """INFO tells part of the story even where CONFIG is hidden."""
    risks = []
    policy = info.get("maxmemory_policy", "noeviction")
    if policy != "noeviction" and info.get("maxmemory") != "0":
        risks.append(f"{address} evicts keys ({policy}): set maxmemory-policy noeviction.")
    if info.get("aof_enabled") == "0" and not settings.durable_service:
        risks.append(f"{address} keeps no write log: set appendonly yes.")
    return risks


async def _risks_in_config(connection: NodeConnection) -> list[str] | None:
    """The unsafe settings that CONFIG shows, or None if the server hides its settings."""
    risks: list[str] = []
    for name, safe in (("appendfsync", "always"), ("no-appendfsync-on-rewrite", "no")):
        value = await _config(connection, name)
        if value is None:
            return risks or None
        if value != safe:
            risks.append(f"{connection.address} does not sync each write: set {name} {safe}.")
    return risks


async def _config(connection: NodeConnection, name: str) -> str | None:
    with contextlib.suppress(CommandRejected):
        if found := await connection.call("CONFIG", "GET", name):
            return str(found[1].decode())
    return None
