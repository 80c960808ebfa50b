"""The settings of a whole configuration, and the checks that span its tables."""

import hashlib
import re
from collections.abc import Collection, Iterator
from enum import StrEnum
from ipaddress import ip_network
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

import msgspec

from gateway.config.backup import BackupSettings
from gateway.config.mail import MailSettings
from gateway.config.names import Name, checked_name
from gateway.config.programmes import ProgrammeSettings
from gateway.config.webhooks import DeliverySettings, WebhookSettings
from gateway.lib.errors import NotFound
from gateway.store import StoreSettings
from gateway.store.names import ConfigTable
from providers.port import ConnectionSettings, Seconds
from providers.registry import adapter_type, kinds
from schemas.field_types import UnsupportedType
from schemas.handover import HandoverMode
from schemas.pasted import as_typed
from schemas.reading import Fault, Invalid, between, read, read_by, rule, suggestion
from schemas.text import SecretText, is_web_url
from schemas.webhooks import EventTypes

MIN_KEY_LENGTH = 16

Port = Annotated[int, between(0, 65535)]


class Scope(StrEnum):
    CATALOGUE_READ = "catalogue:read"
    ORDERS_READ = "orders:read"
    ORDERS_WRITE = "orders:write"
    ORDERS_APPROVE = "orders:approve"
    CODES_READ = "codes:read"
    CODES_REDEEM = "codes:redeem"
    CODES_WRITE = "codes:write"
    REPORTS_READ = "reports:read"
    WEBHOOKS_WRITE = "webhooks:write"
    SUPPLIER = "supplier"
    ADMIN = "admin"
    ADMIN_READ = "admin:read"


def _public_url(url: str) -> str:
    if not is_web_url(url) or any(urlsplit(url)[3:]):
        raise ValueError("must be a URL with no query, such as https://rewards.example.com")
    return url.rstrip("/")


def _path_prefix(text: str) -> str:
    segments = text.strip("/").split("/")
    if segments == [""]:
        return ""
    if not all(re.fullmatch(r"[\w~-][\w.~-]*", each, re.ASCII) for each in segments):
        raise ValueError("must be a path of letters, digits and dashes, such as /rewards")
    if segments[0] in ("v1", "console", "docs", "pingbacks"):
        raise ValueError(f"must not start with /{segments[0]}, as the gateway's own routes do")
    return "/" + "/".join(segments)


def _network(text: str) -> str:
    try:
        return str(ip_network(text))
    except ValueError:
        fix = "must be an address, or a network written from its first address (10.20.0.0/16)"
        raise ValueError(fix) from None


class ServerSettings(msgspec.Struct, frozen=True, kw_only=True):
    """The `[server]` table: listeners, workers, timeouts and logging."""

    host: str = "127.0.0.1"
    port: Port = 8080
    workers: Annotated[int, between(1, 256)] = 1
    public_url: Annotated[str, rule(_public_url)] | None = None
    # The path under which a proxy serves the gateway.
    path_prefix: Annotated[str, rule(_path_prefix)] = ""
    # The proxies whose X-Forwarded-For header the console's sign-in believes.
    trusted_proxies: list[Annotated[str, rule(_network)]] = []
    metrics_port: Port | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"
    max_body_bytes: Annotated[int, between(1024, 2**26)] = 2**20
    # Seconds allowed for a request's whole body to arrive.
    body_timeout: Seconds = 30
    # Seconds that a connection may wait for its next request. A load balancer's idle timeout must
    # be shorter.
    idle_timeout: Annotated[float, between(1, 7200)] = 75
    # How long a caller waits for the providers before it gets a 202.
    answer_within: Seconds = 25
    # How long a stopping gateway goes on serving, with /readyz at 503, before it stops listening.
    drain_delay: Annotated[float, between(0, 600)] = 0
    drain_timeout: Seconds = 30
    # Megabytes of catalogue pages that each process keeps ready. 0: none.
    response_cache_mb: Annotated[int, between(0, 4096)] = 32


class RetentionSettings(msgspec.Struct, frozen=True, kw_only=True):
    # Days to keep an order after its last change, once it is finished. None: for ever.
    days: Annotated[int, between(1, 36500)] | None = None
    # Days to keep an entry of the audit trail.
    audit_days: Annotated[int, between(1, 36500)] = 400


class RetiredSettings(msgspec.Struct, frozen=True, kw_only=True):
    """Tables that are left out on purpose, though the store holds records of theirs."""

    programmes: list[Name] = []
    providers: list[Name] = []


def key_digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()


class ClientSettings(msgspec.Struct, frozen=True, kw_only=True):
    """A `[clients.NAME]` table: one API key, and what it may do."""

    key: SecretText | None = None
    key_sha256: str | None = None
    programmes: list[Name] = []
    scopes: list[Scope]
    suppliers: list[Name] = []
    # Requests a second, over all gateways.
    rate_limit: Annotated[int, between(1, 1_000_000)] | None = None
    # The types that its list of events shows. Empty: every type.
    event_types: EventTypes = []

    def __post_init__(self) -> None:
        if (self.key is None) == (self.key_sha256 is None):
            raise Invalid(Fault("key", "give either key or key_sha256"))
        if self.key and not re.fullmatch(rf"[!-~]{{{MIN_KEY_LENGTH},}}", self.key):
            fix = f"must be at least {MIN_KEY_LENGTH} ASCII characters with no spaces"
            raise Invalid(Fault("key", f"{fix}; `openssl rand -hex 24` makes one"))
        if self.key_sha256 and not re.fullmatch(r"[0-9a-fA-F]{64}", self.key_sha256):
            raise Invalid(Fault("key_sha256", "must be the key's SHA-256, as 64 hex digits"))
        if self.suppliers and Scope.SUPPLIER not in self.scopes:
            raise Invalid(Fault("scopes", "needs supplier, since suppliers is set"))

    @property
    def digest(self) -> str:
        return key_digest(self.key) if self.key else str(self.key_sha256).lower()


def _connection(table: Any) -> ConnectionSettings:
    """Reads a `[providers.NAME]` table as the settings type of its kind of adapter."""
    if not isinstance(table, dict):
        raise ValueError("must be a table")
    kind = as_typed(str(table.get("kind", ""))).lower()
    try:
        adapter = adapter_type(kind)
    except KeyError:
        if kind in kinds():  # the KeyError came from importing the adapter
            raise
        problem = "is not an installed adapter" if kind else "is required"
        raise Invalid(Fault("kind", f"{problem}; {suggestion(kind, kinds())}")) from None
    except (ImportError, AttributeError) as error:
        raise Invalid(Fault("kind", f"its adapter is broken ({error}); reinstall it")) from error
    except UnsupportedType as error:
        raise Invalid(Fault("kind", f"its adapter cannot be used: {error}")) from error
    settings = read({**table, "kind": kind}, adapter.settings_type)
    if "poll_interval" in table and settings.feed_interval is None:
        settings = msgspec.structs.replace(settings, feed_interval=settings.poll_interval)
    try:
        if settings.formerly is not None:
            checked_name(settings.formerly)
    except ValueError as error:
        raise Invalid(Fault("formerly", str(error))) from None
    return settings


class Config(msgspec.Struct, frozen=True, kw_only=True):
    """A whole configuration, checked within and across its tables."""

    server: ServerSettings = ServerSettings()
    store: StoreSettings = msgspec.field(default_factory=StoreSettings)
    backup: BackupSettings | None = None
    retention: RetentionSettings = RetentionSettings()
    providers: dict[Name, Annotated[ConnectionSettings, read_by(_connection)]] = {}
    programmes: dict[Name, ProgrammeSettings] = {}
    clients: dict[Name, ClientSettings] = {}
    webhooks: dict[Name, WebhookSettings] = {}
    webhook_delivery: DeliverySettings = msgspec.field(default_factory=DeliverySettings)
    mail: MailSettings | None = None
    retired: RetiredSettings = RetiredSettings()

    def __post_init__(self) -> None:
        faults = [*self._dangling_names(), *self._shared_keys(), *self._contested_names()]
        faults += self._backup_without_key()
        if faults := [*faults, *self._limits_past_retention(), *self._email_without_mail()]:
            raise Invalid(*faults)

    def programme(self, name: str) -> ProgrammeSettings:
        """A programme's settings. A reload may have removed it since the request was let in."""
        if name not in self.programmes:
            raise NotFound("programme")
        return self.programmes[name]

    def _dangling_names(self) -> Iterator[Fault]:
        def missing(key: str, names: list[str], known: Collection[str], why: str) -> list[Fault]:
            unknown = (name for name in names if name not in known)
            return [Fault(key, f"{name} {why}; {suggestion(name, known)}") for name in unknown]

        no_connection, no_programme = "has no [providers] table", "has no [programmes] table"
        unlisted = "is not among the programme's providers"
        for name, programme in self.programmes.items():
            at, own = f"programmes.{name}", programme.providers
            yield from missing(f"{at}.providers", own, self.providers, no_connection)
            for reward, settings in programme.rewards.items():
                routed = [route.provider for route in settings.routes]
                yield from missing(f"{at}.rewards.{reward}.routes", routed, own, unlisted)
            for key, rules in programme.rule_lists():
                ruled = [each.provider for each in rules if each.provider]
                yield from missing(f"{at}.{key}", ruled, own, unlisted)
        for name, client in self.clients.items():
            at = f"clients.{name}"
            yield from missing(f"{at}.programmes", client.programmes, self.programmes, no_programme)
            yield from missing(f"{at}.suppliers", client.suppliers, self.providers, no_connection)
        for name, webhook in self.webhooks.items():
            at = f"webhooks.{name}.programmes"
            yield from missing(at, webhook.programmes, self.programmes, no_programme)

    def _contested_names(self) -> Iterator[Fault]:
        for table in ConfigTable:
            tables = getattr(self, table)
            heirs: dict[str, str] = {}
            for name, settings in tables.items():
                if (formerly := settings.formerly) is None:
                    continue
                key = f"{table}.{name}.formerly"
                if formerly == name:
                    yield Fault(key, "is the table's own name; give the earlier one, or remove it")
                elif formerly in tables:
                    fix = "a name cannot pass to another table, so give each a name that is new"
                    yield Fault(key, f"[{table}.{formerly}] is still in this file; {fix}")
                elif (heir := heirs.setdefault(formerly, name)) != name:
                    yield Fault(key, f"{heir} says that it was {formerly} too; keep one")
            for name in getattr(self.retired, table, ()):
                if user := name if name in tables else heirs.get(name):
                    message = f"{name} is still in use, as [{table}.{user}]; remove one of the two"
                    yield Fault(f"retired.{table}", message)

    def _limits_past_retention(self) -> Iterator[Fault]:
        kept = self.retention.days
        for name, programme in self.programmes.items():
            for at, limit in enumerate(programme.limits.per_recipient):
                if kept and limit.days > kept:
                    yield Fault(
                        f"programmes.{name}.limits.per_recipient[{at}].days",
                        f"must be at most retention.days, {kept}, because an order that has been "
                        "removed no longer counts; lower it, or keep orders for longer",
                    )

    def _email_without_mail(self) -> Iterator[Fault]:
        for name, programme in self.programmes.items():
            modes = {f"programmes.{name}": programme.handover}
            for reward, settings in programme.rewards.items():
                modes[f"programmes.{name}.rewards.{reward}"] = settings.handover
            for at, mode in modes.items():
                if mode is HandoverMode.EMAIL and self.mail is None:
                    fix = 'add a [mail] table, or use "provider" for only what providers send'
                    yield Fault(f"{at}.handover", f'"email" needs a relay to send through; {fix}')

    def _backup_without_key(self) -> Iterator[Fault]:
        if self.backup and not self.store.encryption_keys:
            yield Fault(
                "store.encryption_keys",
                "is needed with [backup], since a copy never holds the key; give the one in the "
                "data folder's encryption.key, or if there is none yet make one with `openssl rand "
                "-base64 32`, and keep it somewhere other than this machine",
            )

    def _shared_keys(self) -> Iterator[Fault]:
        owners: dict[str, str] = {}
        for name, client in self.clients.items():
            if (owner := owners.setdefault(client.digest, name)) != name:
                yield Fault(f"clients.{name}.key", f"is also the key of {owner}; give each its own")
