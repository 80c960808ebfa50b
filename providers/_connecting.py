"""Making a connection, and naming what stopped it.

Nothing of a request is written until it has a connection: through the proxy's tunnel, if there is
one, and past the TLS handshake. So whatever goes wrong here proves that it was not sent.
"""

import errno
import ssl
from typing import Any, NamedTuple

import aiohttp
from aiohttp.connector import Connection

# OpenSSL's X509_V_ERR_ codes.
_OUT_OF_DATE = (9, 10)
_FOR_ANOTHER_HOST = (62, 64)


class ConnectFault(NamedTuple):
    """Why a connection could not be made.

    Callers see `cause`, so it names no host and quotes nothing. `fix` is for the operator.
    """

    cause: str
    fix: str


PROXY_WANTS_CREDENTIALS = ConnectFault(
    "the proxy wants other credentials (HTTP 407)", "check the user and password in the proxy's URL"
)


class NotConnected(aiohttp.ClientConnectionError):
    def __init__(self, fault: ConnectFault) -> None:
        super().__init__(fault.cause)
        self.fault = fault


class Connector(aiohttp.TCPConnector):
    async def connect(self, req: aiohttp.ClientRequest, *args: Any, **kwargs: Any) -> Connection:
        try:
            return await super().connect(req, *args, **kwargs)
        except aiohttp.ClientHttpProxyError as error:
            fault = _tunnel_refused(error.status)
        except aiohttp.ClientResponseError:
            fault = ConnectFault("the proxy's answer is not HTTP", "check the proxy's URL")
        except Exception as error:
            raise NotConnected(_fault(error, req)) from error
        # aiohttp's proxy errors carry the CONNECT request, password and all, so they are not
        # chained.
        raise NotConnected(fault)


def _tunnel_refused(status: int) -> ConnectFault:
    if status == 407:
        return PROXY_WANTS_CREDENTIALS
    return ConnectFault(
        f"the proxy would not open a tunnel (HTTP {status})",
        "check base_url, and that the proxy allows its host and port",
    )


def _fault(error: Exception, request: aiohttp.ClientRequest) -> ConnectFault:
    proxy = request.proxy
    if not isinstance(error, aiohttp.ClientConnectorError):
        if proxy and isinstance(error, TimeoutError):
            fix = "check the proxy's URL, and that the proxy can reach base_url"
            return ConnectFault("no connection through the proxy in time", fix)
        if proxy:
            return ConnectFault("the proxy closed the connection", "check the proxy's URL and log")
        if isinstance(error, TimeoutError):
            fix = "check base_url and any firewall, and set proxy if that is the only way out"
            return ConnectFault("the host did not answer in time", fix)
        return ConnectFault(f"the address is unusable ({type(error).__name__})", "check base_url")

    at_proxy = proxy and (error.host, error.port) == (proxy.raw_host, proxy.port)
    who, url = ("the proxy", "the proxy's URL") if at_proxy else ("the host", "base_url")
    reason = error.os_error
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return ConnectFault(f"{who}'s name was not found in DNS", f"check the name in {url}")
    if isinstance(reason, ssl.SSLCertVerificationError):
        return _certificate_fault(reason.verify_code, who, url)
    if isinstance(reason, ssl.SSLError):
        fix = f"check the scheme and port in {url}"
        return ConnectFault(f"the TLS handshake with {who} failed", fix)
    if reason.errno == errno.ECONNREFUSED:
        return ConnectFault(f"{who} refused the connection", f"check the host and port in {url}")
    detail = errno.errorcode.get(reason.errno or 0, type(reason).__name__)
    return ConnectFault(f"{who} cannot be reached ({detail})", f"check {url} and any firewall")


def _certificate_fault(code: int, who: str, url: str) -> ConnectFault:
    if code in _FOR_ANOTHER_HOST:
        return ConnectFault(f"{who}'s certificate is for another name", f"check the name in {url}")
    if code in _OUT_OF_DATE:
        fix = "check this machine's clock, then tell the certificate's owner"
        return ConnectFault(f"{who}'s certificate has expired or is not yet valid", fix)
    fix = "if your company or the vendor has its own certificate authority, name it in ca_file"
    return ConnectFault(f"{who}'s certificate is not from a trusted authority", fix)
