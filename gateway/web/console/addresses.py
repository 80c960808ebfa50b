"""Where a request comes from, as far as that can be trusted."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Any

from litestar import Request


def source_of(request: Request[Any, Any, Any], trusted_proxies: Sequence[str]) -> str:
    """The caller's IPv4 address, or its IPv6 /64, since one machine may use a whole /64."""
    proxies = [ip_network(each) for each in trusted_proxies]
    forwarded = ",".join(request.headers.getall("x-forwarded-for", [])).split(",")
    source = _parsed(request.client.host) if request.client else None
    # Each proxy appends its own caller. Entries before those of our trusted proxies may be forged.
    for hop in map(_parsed, reversed(forwarded)):
        if not (source and hop and any(source in each for each in proxies)):
            break
        source = hop
    if isinstance(source, IPv6Address):
        return str(IPv6Network((int(source), 64), strict=False))
    return str(source)


def _parsed(text: str) -> IPv4Address | IPv6Address | None:
    """Some proxies add the port: 192.0.2.1:443, [2001:db8::1]:443."""
    host = text.strip()
    if host.startswith("["):
        host = host[1:].partition("]")[0]
    elif host.count(":") == 1:
        host = host.partition(":")[0]
    try:
        address = ip_address(host)
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
