"""Where endpoints made by API may be."""

import errno
import socket
from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from aiohttp import AddrInfoType
from aiohttp.abc import AbstractResolver


class NotAllowed(OSError):
    def __init__(self) -> None:
        super().__init__(errno.EACCES, "outside webhook_delivery.allow")


class AllowList:
    """The host names and networks to which endpoints made by API may point."""

    def __init__(self, entries: Sequence[str]) -> None:
        self.entries = tuple(entries)
        self._networks: list[IPv4Network | IPv6Network] = []
        self._names: set[str] = set()
        for entry in entries:
            try:
                self._networks.append(ip_network(entry))
            except ValueError:
                self._names.add(entry)
        self._domains = tuple(name[1:] for name in self._names if name.startswith("*."))

    def permits(self, host: str, address: str) -> bool:
        """Whether a URL with that host may be reached at that address."""
        try:
            ip = ip_address(address)
        except ValueError:
            return False
        if isinstance(ip, IPv6Address):
            ip = ip.ipv4_mapped or ip
        if any(ip in network for network in self._networks):
            return True
        if ip.is_link_local or ip.is_unspecified or ip.is_multicast:
            return False
        # The operator does not know every name under a wildcard, so none may resolve to loopback.
        name = host.removesuffix(".")
        return name in self._names or (name.endswith(self._domains) and not ip.is_loopback)

    def permits_by_proxy(self, host: str) -> bool:
        """Whether a host may be reached through a proxy.

        The proxy resolves names itself, so a name cannot be permitted by a listed network.
        """
        try:
            return self.permits(host, str(ip_address(host)))
        except ValueError:
            name = host.removesuffix(".")
            return name in self._names or name.endswith(self._domains)

    async def admits(self, host: str, resolver: AbstractResolver) -> bool:
        """Whether the host has a permitted address now. `open_socket` is what enforces the list."""
        if not self.entries:
            return False
        try:
            addresses = [str(ip_address(host))]
        except ValueError:
            try:
                found = await resolver.resolve(host, 0, socket.AF_UNSPEC)
            except (OSError, UnicodeError):
                return False
            addresses = [each["host"] for each in found]
        return any(self.permits(host, address) for address in addresses)

    def open_socket(self, host: str, destination: AddrInfoType) -> socket.socket:
        """Opens a socket if the resolved address is permitted. Every connection starts here."""
        family, kind, protocol, _, address = destination
        if not self.permits(host, str(address[0])):
            raise NotAllowed
        return socket.socket(family, kind, protocol)
