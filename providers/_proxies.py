"""Which proxy a call goes through. A proxy's URL may hold a password, so no error quotes it."""

from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Annotated
from urllib.parse import urlsplit
from urllib.request import getproxies_environment

import httpx

from schemas.reading import rule
from schemas.text import Secret, is_web_url

DIRECT = "none"

_FORM = (
    "must be a URL such as http://user:password@proxy.example.com:3128, "
    "with any / ? or # in the password percent-encoded"
)


def _proxy_setting(text: str) -> Secret:
    if text.lower() == DIRECT:
        return Secret(DIRECT)
    if not _is_proxy_url(text):
        raise ValueError(f'{_FORM}; or "{DIRECT}"')
    return Secret(text)


ProxySetting = Annotated[str, rule(_proxy_setting)]


def proxy_for(url: str, setting: str | None) -> httpx.Proxy | None:
    """Without a setting, the standard variables decide. Raises ValueError for an unusable one."""
    if setting is not None:
        return None if setting == DIRECT else httpx.Proxy(setting)
    target, variables = httpx.URL(url), getproxies_environment()
    name = target.scheme if target.scheme in variables else "all"
    if name not in variables or _is_loopback(target.host):
        return None
    exempt = variables.get("no", "").lower().replace(",", " ").split()
    if any(_covers(entry, target) for entry in exempt):
        return None
    written = variables[name].strip()
    proxy = written if "://" in written else f"http://{written}"
    if not _is_proxy_url(proxy):
        raise ValueError(f"the environment variable {name.upper()}_PROXY {_FORM}")
    return httpx.Proxy(proxy)


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return f".{host}".removesuffix(".").endswith(".localhost")


def _is_proxy_url(text: str) -> bool:
    if not is_web_url(text) or any(urlsplit(text.removesuffix("/"))[2:]):
        return False
    try:
        httpx.Proxy(text)
    except (httpx.InvalidURL, ValueError):
        return False
    return True


def _covers(entry: str, target: httpx.URL) -> bool:
    """Whether one entry of NO_PROXY covers a host.

    The standard library's reading has no networks and no `*.name`.
    """
    with suppress(ValueError):
        return ip_address(target.host) in ip_network(entry.strip("[]"), strict=False)
    host = f".{target.raw_host.decode().removesuffix('.')}"
    port = target.port or (443 if target.scheme == "https" else 80)
    domain = f".{entry.lstrip('*').strip('.')}"
    return entry == "*" or host.endswith(domain) or f"{host}:{port}".endswith(domain)
