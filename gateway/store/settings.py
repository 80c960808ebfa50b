"""The `[store]` table."""

import re
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import msgspec

from gateway.store.encryption import decode_key

_MASKED = {"url", "encryption_keys", "password", "sentinel_password"}
_NEEDS_A_SERVER = (
    "cluster",
    "username",
    "password",
    "tls",
    "tls_ca_file",
    "tls_cert_file",
    "tls_server_name",
    "replicas",
    "durable_service",
)


class NodeAddress(NamedTuple):
    """A host and port, or with port 0 the path of a unix socket."""

    host: str
    port: int = 0

    @classmethod
    def parse(cls, text: str) -> "NodeAddress":
        host, _, port = text.rpartition(":")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}" if self.port else self.host


class StoreUrl(NamedTuple):
    """The parts of `store.url`."""

    address: NodeAddress
    tls: bool = False
    username: str | None = None
    password: str | None = None
    database: int = 0

    @classmethod
    def parse(cls, url: str) -> "StoreUrl":
        # The URL may hold a password, so no message repeats it.
        mistake = ValueError(
            "store.url must look like redis://[user:password@]host[:port][/database], "
            "rediss://… or unix:///path, with no ?options. Percent-encode the password."
        )
        try:
            parts = urlsplit(url)
            if parts.scheme == "unix":
                address, database = NodeAddress(unquote(parts.path)), 0
            else:
                address = NodeAddress(parts.hostname or "", parts.port or 6379)
                database = int(parts.path.lstrip("/") or 0)
        except ValueError:
            raise mistake from None
        if parts.scheme not in ("redis", "rediss", "unix") or not address.host:
            raise mistake
        if parts.query or parts.fragment or database < 0:
            raise mistake
        username, password = (
            unquote(part) if part else None for part in (parts.username, parts.password)
        )
        return cls(address, parts.scheme == "rediss", username, password, database)


class StoreSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[store]` table: which store to use, how to reach it, and what makes a write durable."""

    data_dir: str = "./data"
    url: str | None = None
    encryption_keys: list[str] = []
    allow_unsafe: bool = False
    cluster: bool = False
    cluster_nodes: list[str] = []
    sentinels: list[str] = []
    sentinel_service: str | None = None
    sentinel_username: str | None = None
    sentinel_password: str | None = None
    username: str | None = None
    password: str | None = None
    tls: bool = False
    tls_ca_file: str | None = None
    tls_cert_file: str | None = None
    tls_key_file: str | None = None
    replicas: int | None = None
    timeout: float = 2.0
    key_prefix: str = "rg"
    id: str | None = None
    tls_server_name: str | None = None
    durable_service: bool = False

    @property
    def embedded(self) -> bool:
        return self.url is None and not self.sentinels

    @property
    def fixed_replicas(self) -> int | None:
        """How many replicas must confirm a write, or None to count them.

        A durable service needs none to keep a write.
        """
        return 0 if self.replicas is None and self.durable_service else self.replicas

    def __post_init__(self) -> None:
        url = StoreUrl.parse(self.url) if self.url is not None else None
        self._check_values()
        self._check_topology(url)
        self._check_access(url)

    def __repr__(self) -> str:
        shown = (
            f"{name}={'***' if name in _MASKED and value else repr(value)}"
            for name, value in msgspec.structs.asdict(self).items()
        )
        return f"StoreSettings({', '.join(shown)})"

    def __rich_repr__(self) -> list[tuple[str, object]]:
        fields = msgspec.structs.asdict(self)
        return [(name, value) for name, value in fields.items() if name not in _MASKED]

    def _check_values(self) -> None:
        _require(self.data_dir, "store.data_dir is empty. Name a folder, such as ./data.")
        _require(0 < self.timeout <= 600, "store.timeout must be above 0 and at most 600 seconds.")
        _require((self.replicas or 0) >= 0, "store.replicas must be 0 or more.")
        _require(
            re.fullmatch(r"[\w.:-]+", self.key_prefix, re.ASCII),
            "store.key_prefix must be letters, digits and . : _ - only.",
        )
        _require(
            self.id is None or re.fullmatch(r"store_[0-9a-f]{16}", self.id),
            "store.id must be the id that `rewards-gateway check` prints, which starts store_.",
        )
        _require(
            self.tls_server_name is None
            or re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*", self.tls_server_name, re.ASCII),
            "store.tls_server_name must be a host name, with no port, scheme or wildcard.",
        )
        for index, key in enumerate(self.encryption_keys):
            try:
                decode_key(key)
            except ValueError as error:
                raise ValueError(f"store.encryption_keys[{index}] {error}") from None
        for name in ("sentinels", "cluster_nodes"):
            for index, text in enumerate(getattr(self, name)):
                match = re.fullmatch(r"[^\s/@]+:(\d{1,5})", text, re.ASCII)
                _require(
                    match and 0 < int(match[1]) < 65536, f"store.{name}[{index}] must be host:port."
                )

    def _check_topology(self, url: StoreUrl | None) -> None:
        if self.embedded:
            for name in _NEEDS_A_SERVER:
                _require(
                    not getattr(self, name),
                    f"store.{name} does not apply to the embedded store. "
                    "Remove it, or set store.url.",
                )
        _require(
            self.embedded or self.encryption_keys,
            "store.encryption_keys is needed with store.url or store.sentinels. "
            "Make a key with `openssl rand -base64 32`.",
        )
        _require(
            not (self.sentinels and (url or self.cluster)),
            "store.sentinels finds the server itself. Remove store.url and store.cluster.",
        )
        _require(
            self.sentinel_service or not self.sentinels,
            "store.sentinel_service is needed with store.sentinels: the name they monitor.",
        )
        for name in ("sentinel_service", "sentinel_username", "sentinel_password"):
            _require(
                self.sentinels or not getattr(self, name),
                f"store.{name} needs store.sentinels. Add them, or remove it.",
            )
        _require(
            self.cluster or not self.cluster_nodes,
            "store.cluster_nodes needs store.cluster = true.",
        )
        _require(
            not (self.cluster and url and (url.database or not url.address.port)),
            "store.url must be a host and port with no database number when store.cluster is set.",
        )

    def _check_access(self, url: StoreUrl | None) -> None:
        for name in ("username", "password"):
            _require(
                not (getattr(self, name) and url and getattr(url, name)),
                f"store.{name} is also in store.url. Keep one of them.",
            )
        _require(
            self.password or (url and url.password) or not self.username,
            "store.username needs store.password.",
        )
        _require(
            self.sentinel_password or not self.sentinel_username,
            "store.sentinel_username needs store.sentinel_password.",
        )
        for name in ("tls_ca_file", "tls_cert_file", "tls_server_name"):
            _require(
                self.tls or (url and url.tls) or not getattr(self, name),
                f"store.{name} needs TLS. Use a rediss:// URL, or set store.tls = true.",
            )
        _require(
            self.tls_cert_file or not self.tls_key_file,
            "store.tls_key_file needs store.tls_cert_file.",
        )
        _require(
            not (self.tls and url and not url.address.port),
            "store.tls does not apply to a unix socket. Remove it.",
        )


def _require(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)
