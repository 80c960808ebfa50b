"""How near the store is to running out of memory."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

from gateway.store.node import Node, read_info

# The share of its memory above which `check` warns. The alert's threshold is the same.
NEARLY_FULL = 0.75


class Memory(NamedTuple):
    """One server's memory, in bytes."""

    used: int
    # Its `maxmemory`, or else all that its machine has. 0 if it shows neither.
    limit: int


async def fullest(primaries: Iterable[Node]) -> Memory:
    every = await asyncio.gather(*map(_read, primaries))
    return max(every, key=lambda each: each.used / each.limit if each.limit else 0)


async def _read(node: Node) -> Memory:
    info = await read_info(node.connection, "memory")
    limit = int(info.get("maxmemory", 0)) or int(info.get("total_system_memory", 0))
    return Memory(int(info.get("used_memory", 0)), limit)
