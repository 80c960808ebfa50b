"""An endpoint's definition, whether it comes from the configuration or the API."""

import math
from functools import cached_property

import httpx
import msgspec

from gateway.config import Config
from gateway.config.webhooks import signing_key
from gateway.store import Encryptor
from schemas.webhooks import EventType


class SigningKey(msgspec.Struct, frozen=True):
    key: bytes
    until: float = math.inf


class EndpointConfig(msgspec.Struct, frozen=True, kw_only=True, dict=True):
    """One webhook endpoint: its URL, its signing keys and the events that it wants."""

    programme: str
    id: str
    configured: bool
    url: str
    # Newest first.
    keys: list[SigningKey]
    events: list[EventType]
    description: str | None = None

    def __repr__(self) -> str:
        return f"EndpointConfig({self.programme}, {self.id})"

    @cached_property
    def address(self) -> httpx.URL:
        return httpx.URL(self.url).copy_with(fragment=None)

    @cached_property
    def host(self) -> str:
        return self.address.raw_host.decode()

    def wants(self, event_type: str) -> bool:
        return not self.events or event_type in self.events

    def revision(self, encryptor: Encryptor) -> str:
        """A digest that differs between any two definitions that would deliver differently."""
        delivery = msgspec.msgpack.encode([self.url, self.keys, sorted(set(self.events))])
        return encryptor.digest("webhook endpoint", delivery)[:12].hex()


def configured_endpoints(config: Config) -> dict[str, dict[str, EndpointConfig]]:
    """The endpoints in the configuration, by programme and then by id."""
    endpoints: dict[str, dict[str, EndpointConfig]] = {
        programme: {} for programme in config.programmes
    }
    for name, settings in config.webhooks.items():
        secrets = filter(None, (settings.secret, settings.old_secret))
        keys = [SigningKey(signing_key(secret)) for secret in secrets]
        for programme in settings.programmes:
            endpoints[programme][name] = EndpointConfig(
                programme=programme,
                id=name,
                configured=True,
                url=settings.url,
                keys=keys,
                events=settings.events,
            )
    return endpoints
