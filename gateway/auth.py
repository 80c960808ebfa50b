"""Who is calling, and how often they may."""

from dataclasses import dataclass

from gateway.config import Config, Scope
from gateway.config.settings import key_digest
from gateway.lib.errors import Forbidden, TooManyRequests, Unauthenticated
from gateway.lib.rate_limits import RateLimit
from gateway.store import Store, StoreUnavailable

# The narrower scopes that a scope includes.
INCLUDED = {Scope.CODES_WRITE: [Scope.CODES_REDEEM]}


@dataclass(frozen=True, slots=True)
class ApiClient:
    """An authenticated caller: what its key may do, and how often."""

    name: str
    programmes: tuple[str, ...]
    scopes: frozenset[Scope]
    suppliers: tuple[str, ...]
    rate: RateLimit | None
    event_types: frozenset[str]

    def sees_event(self, type: str) -> bool:
        return not self.event_types or type in self.event_types

    def require(self, *any_of: Scope) -> None:
        if self.scopes.isdisjoint(any_of):
            raise Forbidden("scope_missing", f"This key lacks the scope {' or '.join(any_of)}.")

    async def count_request(self) -> None:
        if self.rate is None:
            return
        try:
            wait = await self.rate.take()
        except StoreUnavailable:
            return  # catalogue reads must outlast the store
        if wait:
            detail = "This key is over its rate limit. Wait as Retry-After says."
            raise TooManyRequests("rate_limited", detail, retry_after=wait)


def actor_name(client: str, person: str | None) -> str:
    """Who is recorded as having done something: the key's name, and whoever says they used it."""
    return f"{person} ({client})" if person else client


class ApiClients:
    """The configured API clients, each found by the hash of its key."""

    def __init__(self, config: Config, store: Store) -> None:
        self.by_digest = {
            settings.digest: ApiClient(
                name,
                tuple(settings.programmes),
                frozenset(settings.scopes).union(*(INCLUDED.get(s, ()) for s in settings.scopes)),
                tuple(settings.suppliers),
                RateLimit(store, f"client:{name}", per_second=limit, burst=limit)
                if (limit := settings.rate_limit)
                else None,
                frozenset(settings.event_types),
            )
            for name, settings in config.clients.items()
        }

    def authenticate(self, authorization: str | None) -> ApiClient:
        scheme, _, key = (authorization or "").strip().partition(" ")
        # Keys are found by their hash, so the time that this takes says nothing about them.
        client = self.by_digest.get(key_digest(key.strip())) if scheme.lower() == "bearer" else None
        if client is None:
            raise Unauthenticated(
                "unauthenticated", "Send a valid API key as `Authorization: Bearer KEY`."
            )
        return client
