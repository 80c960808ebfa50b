"""The `[webhooks.NAME]` tables, and `[webhook_delivery]`."""

import base64
import os
import re
from decimal import Decimal
from ipaddress import ip_network
from typing import Annotated

import msgspec

from gateway.config.names import Name
from providers._proxies import DIRECT, ProxySetting
from providers._trust import CaFileSetting
from providers.port import DAY, Seconds
from schemas.reading import Fault, Invalid, between, rule, sized
from schemas.text import Secret
from schemas.webhooks import EventTypes, ReceiverUrl

SECRET_PREFIX = "whsec_"

_HOST_NAME = re.compile(r"(\*\.)?([a-z0-9_-]+\.)*[a-z][a-z0-9_-]*")


def new_secret() -> Secret:
    return Secret(SECRET_PREFIX + base64.b64encode(os.urandom(32)).decode())


def signing_key(secret: str) -> bytes:
    """Raises ValueError unless the secret is one that Standard Webhooks allows."""
    encoded = secret.removeprefix(SECRET_PREFIX).rstrip("=")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if not secret.startswith(SECRET_PREFIX) or not 24 <= len(key) <= 64:
        raise ValueError(
            "must be whsec_ and then 24 to 64 bytes in base64; "
            "`echo whsec_$(openssl rand -base64 32)` makes one"
        )
    return key


def _signing_secret(text: str) -> Secret:
    signing_key(text)
    return Secret(text)


def _host_or_network(text: str) -> str:
    if _HOST_NAME.fullmatch(name := text.lower().removesuffix(".")):
        return name
    try:
        return str(ip_network(text))
    except ValueError:
        raise ValueError(
            "must be a host (hr.example.com, *.example.com), an address, or a network written "
            "from its first address (10.20.0.0/16), with no scheme or port"
        ) from None


SigningSecret = Annotated[str, rule(_signing_secret)]


class WebhookSettings(msgspec.Struct, frozen=True, kw_only=True):
    programmes: Annotated[list[Name], sized(1, 10_000)]
    url: ReceiverUrl
    secret: SigningSecret
    # Signs as well, while the receiver changes over.
    old_secret: SigningSecret | None = None
    events: EventTypes = []
    formerly: Name | None = None


class DeliverySettings(msgspec.Struct, frozen=True, kw_only=True):
    """The `[webhook_delivery]` table, which applies to every endpoint."""

    # The hosts and networks to which endpoints made by API may point. Empty: none.
    allow: list[Annotated[str, rule(_host_or_network)]] = []
    # The most endpoints that each programme may make by API.
    max_endpoints: Annotated[int, between(0, 100)] = 20
    # Seconds allowed for a whole attempt.
    timeout: Annotated[float, between(Decimal("0.01"), 300)] = 15
    # Attempts in flight to one endpoint, for each programme and process.
    concurrency: Annotated[int, between(1, 256)] = 16
    # The pause between attempts doubles from the first to the longest, with jitter.
    retry_first: Seconds = 5
    retry_longest: Seconds = 3600
    retry_for: Seconds = 3 * DAY
    disable_after: Seconds = 3 * DAY
    # How long the deliveries of a process that has died wait for another.
    lease: Annotated[float, between(Decimal("0.1"), 300)] = 5
    # Receivers are internal, so the standard variables are not consulted.
    proxy: ProxySetting = DIRECT
    ca_file: CaFileSetting | None = None

    def __post_init__(self) -> None:
        if self.retry_first > self.retry_longest:
            raise Invalid(Fault("retry_first", "must not be above retry_longest"))
