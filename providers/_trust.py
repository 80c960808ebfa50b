"""The certificate authorities that providers, webhook receivers and proxies are checked against."""

import re
import ssl
from functools import lru_cache
from pathlib import Path
from typing import Annotated

import certifi
import msgspec

from schemas.reading import read_by

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----[\w+/=\s]+-----END CERTIFICATE-----")


class CaFile(msgspec.Struct, frozen=True):
    """A `ca_file` as it was when the configuration was read, so that a reload sees a change."""

    path: str
    pem: str


def _read_ca_file(path: object) -> CaFile:
    if not isinstance(path, str):
        raise ValueError("must be the path of a file, in quotes")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    # Without its zero bytes, a file saved as UTF-16 reads as ASCII. A file with no PEM may be DER.
    found = _PEM.findall(content.replace(b"\0", b""))
    pem = b"\n".join(found).decode() if found else ssl.DER_cert_to_PEM_cert(content)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except ssl.SSLError:
        raise ValueError(f"{path} must hold certificates, as PEM or DER") from None
    return CaFile(path, pem)


CaFileSetting = Annotated[CaFile, read_by(_read_ca_file)]


@lru_cache(maxsize=16)
def tls_context(ca_file: CaFile | None) -> ssl.SSLContext:
    """Reading the authorities blocks for tens of milliseconds, so connections share a context."""
    context = new_tls_context(ca_file)
    context.set_alpn_protocols(["http/1.1"])
    return context


def new_tls_context(ca_file: CaFile | None) -> ssl.SSLContext:
    """For any protocol."""
    context = ssl.create_default_context()
    context.load_verify_locations(certifi.where())
    if ca_file:
        context.load_verify_locations(cadata=ca_file.pem)
        # A company often hands out its issuing authority's certificate, without the root above it.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
