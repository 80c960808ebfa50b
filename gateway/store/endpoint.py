"""One address that leads to different servers over time, as a managed service's does."""

import time

from redis.asyncio.connection import AbstractConnection

from gateway.store.errors import StoreUnavailable
from gateway.store.settings import NodeAddress


class Endpoint:
    """Tracks which server is behind one address, to notice a failover and refuse an old primary."""

    def __init__(self, address: NodeAddress) -> None:
        self._address = address
        # A primary's replication id names its history. A promoted replica starts a new one.
        self._history: str | None = None
        self._process: str | None = None
        self._seen_at = 0.0
        self._superseded: set[str] = set()

    def is_unchanged(self, info: dict[str, str]) -> bool:
        """Whether the primary's INFO shows the same history as before. If not, call `follow`."""
        if unchanged := info.get("master_replid", "") == self._history:
            self._seen_at = time.monotonic()
        return unchanged

    def follow(self, info: dict[str, str]) -> bool:
        """Records the server now at the address. True if it is a promoted replica of the last one.

        `info` must include INFO's `server` section.
        """
        former, now = self._history, time.monotonic()
        promoted = (
            info.get("master_replid2") == former
            and info.get("run_id") != self._process
            # A primary that restarts may carry its history on too, but is a younger process.
            and int(info.get("uptime_in_seconds", 0)) - 1 > now - self._seen_at
        )
        self._history, self._process = info.get("master_replid", ""), info.get("run_id")
        self._seen_at = now
        return promoted

    def supersede(self, history: str) -> None:
        if history:
            self._superseded.add(history)

    async def verify_socket(self, redis: AbstractConnection) -> None:
        """Refuses a former primary, which may still have the store's id but lack new orders."""
        if not self._superseded:
            return
        await redis.send_command("INFO", "replication")
        info = bytes(await redis.read_response()).decode(errors="replace")
        if any(f"master_replid:{former}" in info for former in self._superseded):
            raise StoreUnavailable(
                f"{self._address} leads to a former primary, which lacks the writes made since "
                "its replica was promoted. Point it at the present primary."
            )
