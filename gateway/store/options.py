"""How redis-py is set up to reach a server: TLS, credentials, and no retries."""

import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from redis.asyncio import Connection, SSLConnection, UnixDomainSocketConnection
from redis.asyncio.connection import AbstractConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from gateway.store.errors import StoreRefused
from gateway.store.settings import NodeAddress, StoreSettings


@dataclass(frozen=True, kw_only=True)
class ConnectionOptions:
    """The timeout, TLS context and credentials with which every connection is made."""

    timeout: float
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    database: int = 0

    def connection_to(
        self, address: NodeAddress, *, on_connect: Callable[[AbstractConnection], Awaitable[None]]
    ) -> AbstractConnection:
        options: dict[str, Any] = {
            "db": self.database,
            "username": (self.username or "default") if self.password else None,
            "password": self.password,
            "protocol": 2,
            "retry": Retry(NoBackoff(), 0),
            "socket_connect_timeout": self.timeout,
            "socket_timeout": None,  # see silence_timeout
            "driver_info": None,  # CLIENT SETINFO is not in the documented ACL
            "redis_connect_func": on_connect,
        }
        if not address.port:
            return UnixDomainSocketConnection(path=address.host, **options)
        options["socket_keepalive"] = True
        if not self.tls:
            return Connection(host=address.host, port=address.port, **options)
        connection = SSLConnection(host=address.host, port=address.port, **options)
        # Given only tls_ca_file, redis-py would trust the system's authorities as well.
        connection.ssl_context.context = self.tls
        return connection


class _OneNameContext(ssl.SSLContext):
    """A TLS context that verifies one fixed server name, where redis-py would use the address."""

    server_name: str

    def wrap_bio(
        self,
        incoming: ssl.MemoryBIO,
        outgoing: ssl.MemoryBIO,
        server_side: bool = False,
        server_hostname: str | bytes | None = None,
        session: ssl.SSLSession | None = None,
    ) -> ssl.SSLObject:
        return super().wrap_bio(incoming, outgoing, server_side, self.server_name, session)


def _client_context(ca_file: str | None, server_name: str | None) -> ssl.SSLContext:
    default = ssl.create_default_context(cafile=ca_file)
    if server_name is None:
        return default
    context = _OneNameContext(ssl.PROTOCOL_TLS_CLIENT)
    context.server_name, context.verify_flags = server_name, default.verify_flags
    if ca_file:
        context.load_verify_locations(ca_file)
    else:
        context.load_default_certs()
    return context


def tls_context(settings: StoreSettings) -> ssl.SSLContext:
    try:
        context = _client_context(settings.tls_ca_file, settings.tls_server_name)
    except OSError as error:
        raise StoreRefused(f"store.tls_ca_file must be a readable PEM file: {error}") from error
    if settings.tls_cert_file:
        try:
            context.load_cert_chain(settings.tls_cert_file, settings.tls_key_file, password="")
        except OSError as error:
            raise StoreRefused(
                "store.tls_cert_file and store.tls_key_file must be readable PEM files "
                f"that match, with no passphrase: {error}"
            ) from error
    return context
