"""The configured providers, each behind its own limits."""

from gateway.connections.limiter import OwnLimit, in_background
from gateway.connections.registry import Connection, Connections
from gateway.connections.writes import WriteKind

__all__ = ["Connection", "Connections", "OwnLimit", "WriteKind", "in_background"]
