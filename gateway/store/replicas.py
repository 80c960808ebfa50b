"""How many of a primary's replicas must confirm a write."""

import re

from gateway.store.errors import NotReplicated
from gateway.store.settings import NodeAddress

_ONLINE = re.compile(r"ip=([^,]*),port=(\d+),state=online(?:,offset=(\d+))?")
_HIDDEN_HOSTS = ("", "0.0.0.0")


class Replicas:
    """One primary's replicas: how many are online, and how many must confirm a write."""

    def __init__(self, fixed: int | None) -> None:
        self._fixed = fixed
        # `listed` by Sentinel or the cluster; `attached` according to the primary itself. Port 0 is
        # a hidden address.
        self.listed: list[NodeAddress] = []
        self.attached: list[NodeAddress] = []
        self.most_seen = 0
        # Every replica that was counted had confirmed the primary's writes up to this offset.
        self.confirmed_offset = 0
        self._connected = 0

    @property
    def needed(self) -> int:
        if self._fixed is not None:
            return self._fixed
        return max(self.most_seen, len(self.listed))

    @property
    def are_missing(self) -> bool:
        return self._connected < self.needed

    def observe(self, info: dict[str, str]) -> None:
        """Updates the counts and the confirmed offset from the primary's INFO."""
        self._connected = int(info.get("connected_slaves", 0))
        entries = [value for name, value in info.items() if re.fullmatch(r"slave\d+", name)]
        self.attached = [address for entry in entries if (address := _online_replica(entry))]
        self.attached += [NodeAddress("")] * (self._connected - len(entries))
        self.most_seen = max(self.most_seen, len(self.attached))
        if self.needed and not self.are_missing:
            online = filter(None, map(_ONLINE.match, filter(_online_replica, entries)))
            least = min((int(match[3] or 0) for match in online), default=0)
            self.confirmed_offset = max(self.confirmed_offset, least)

    def lacks_writes(self, promoted: dict[str, str]) -> bool:
        """Whether a promoted replica's INFO shows that it lacks writes that were confirmed."""
        branched_at = promoted.get("second_repl_offset")
        return branched_at is not None and int(branched_at) <= self.confirmed_offset

    def accept(self, count: int) -> bool:
        """Takes an operator's word that only `count` are left. True if fewer are now needed."""
        before = self.needed
        self.most_seen = min(self.most_seen, max(count, len(self.attached)))
        return self.needed < before

    def shortage(self) -> NotReplicated | None:
        return self.too_few(self._connected, self.needed)

    def too_few(self, replicas: int, needed: int) -> NotReplicated | None:
        if replicas >= needed:
            return None
        fix = "lower store.replicas"
        if self._fixed is None:
            fix = (
                "set store.replicas. If they have gone for good, "
                "run `rewards-gateway store accept-replicas`"
            )
        return NotReplicated(
            f"Only {replicas} of {needed} store replicas are keeping up. "
            f"Bring the others back, or {fix}."
        )


def _online_replica(entry: str) -> NodeAddress | None:
    if not (match := _ONLINE.match(entry)):
        return None
    host, port, confirmed = match[1], int(match[2]), int(match[3] or 0)
    # With a host, no port and nothing confirmed, it is a backup tool that follows the stream.
    return NodeAddress(host, port) if port or confirmed or host in _HIDDEN_HOSTS else None
