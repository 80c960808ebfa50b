"""The configured providers, each behind its own limits."""

from gateway.connections.gate import in_background
from gateway.connections.pool import Connection, Connections

__all__ = ["Connection", "Connections", "in_background"]
