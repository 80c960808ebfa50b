"""The configured providers, each behind its own limits."""

from gateway.connections.limiter import in_background
from gateway.connections.registry import Connection, Connections

__all__ = ["Connection", "Connections", "in_background"]
