"""The configured providers, each behind its own limits."""

from gateway.connections.limiter import OwnLimit
from gateway.connections.priority import Priority, in_background, prioritised
from gateway.connections.registry import Connection, Connections, Readiness
from gateway.connections.writes import Block, WriteKind

__all__ = [
    "Block",
    "Connection",
    "Connections",
    "OwnLimit",
    "Priority",
    "Readiness",
    "WriteKind",
    "in_background",
    "prioritised",
]
