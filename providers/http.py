"""The HTTP client that adapters share: limits, retries of reads, and what a failure proves."""

import asyncio
import random
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import lru_cache
from types import MappingProxyType
from typing import Any, Generic, Literal, Protocol, TypeVar

import aiohttp
import httpx
import msgspec
import structlog
from opentelemetry import propagate, trace

from providers._bodies import BodyTooLarge, read_body
from providers._connecting import PROXY_WANTS_CREDENTIALS, ConnectFault, NotConnected
from providers._proxies import proxy_for
from providers._reply import Reply as Reply
from providers._transport import Transport, sending_once
from providers._trust import CaFile
from providers._urgency import urgently
from providers._watching import current_watcher
from providers.errors import (
    SAFE_TO_QUOTE,
    NotSent,
    OutcomeUnknown,
    ProviderError,
    ReadFailed,
    Refused,
    TokenExpired,
    describe,
)
from providers.listings import Offer
from providers.refusals import ConfirmedRefusal

T = TypeVar("T")

CallOutcome = Literal[
    "ok", "refused", "not_sent", "throttled", "token_expired", "unknown", "failed"
]

READ_ATTEMPTS = 3
MAX_RETRY_AFTER = 3600
MAX_SINGLE_REPLY_BYTES = 8 * 2**20
# A write on a connection that the server is just closing has an unknown outcome. This and a round
# trip are together under a second, the shortest time for which a server can usually be set to wait.
KEEP_ALIVE = 0.5
# For requests that may safely be sent again, such as webhooks.
IDLE_CONNECTION_SECONDS = 2

log = structlog.get_logger()
_tracer = trace.get_tracer("rewards-gateway")


class Gate(Protocol):
    """One connection's limiter (rate, concurrency, breaker), and its record of how calls went."""

    def slot(self) -> AbstractAsyncContextManager[object]:
        """Waits for the right to make one call, or raises NotSent."""

    def report(
        self, operation: str, outcome: CallOutcome, seconds: float, retry_after: float | None
    ) -> None: ...


class OpenGate:
    """No limits and no record: for calls made with no gateway, and so no store, around them."""

    def slot(self) -> AbstractAsyncContextManager[object]:
        return nullcontext()

    def report(
        self, operation: str, outcome: CallOutcome, seconds: float, retry_after: float | None
    ) -> None:
        pass


@dataclass(frozen=True, slots=True, repr=False)
class Write(Generic[T]):
    """A call that changes something, ready to send.

    `interpret` returns the result, or raises Refused or NotSent on definite evidence. Anything
    else that it raises means that the outcome is unknown.

    For an order, `offers` are any that were read in preparing it, by SKU. The gateway checks the
    order's price against those in place of the catalogue's.
    """

    operation: str
    request: httpx.Request
    interpret: Callable[[Reply], T]
    offers: Mapping[str, Offer] = field(default_factory=dict)


def proves_not_sent(error: BaseException) -> bool:
    """Whether a failed call cannot have reached the server.

    The transport raises ConnectError also when the server read the whole request and then closed
    or reset the connection. Only the cause tells the two apart.
    """
    unconnected = (NotConnected, aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)
    return isinstance(error.__cause__, unconnected)


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The pause that a reply asks for, as seconds or as a date, within reason."""
    if (asked := headers.get("retry-after")) is None:
        return None
    try:
        if asked.strip().isdecimal():
            return min(int(asked), MAX_RETRY_AFTER)
        seconds = (parsedate_to_datetime(asked) - datetime.now(UTC)).total_seconds()
    except (ValueError, TypeError):
        return None
    return min(max(seconds, 0), MAX_RETRY_AFTER)


def backoff(attempt: int, *, first: float, longest: float) -> float:
    """The pause after failed attempt number `attempt`, from 1: doubling, with jitter."""
    return min(first * 2.0 ** min(attempt - 1, 40), longest) * random.uniform(0.5, 1)


def _as_text(value: object) -> str:
    """msgspec encodes no subclass of `str`, and a secret setting is one."""
    if not isinstance(value, str):
        raise TypeError(f"{type(value).__name__} cannot be sent as JSON")
    return str(value)


_json_encoder = msgspec.json.Encoder(enc_hook=_as_text)


class ProviderHttp:
    """Calls to one provider.

    Requests go straight to the transport: an httpx client would log each URL, and some providers
    put voucher codes there. For the same reason a call is known by its `operation` alone.
    """

    def __init__(
        self,
        connection: str,
        base_url: str,
        *,
        timeout: float,
        max_reply_bytes: int,
        gate: Gate,
        refusals: Sequence[ConfirmedRefusal] = (),
        max_single_reply_bytes: int = MAX_SINGLE_REPLY_BYTES,
        proxy: str | None = None,
        ca_file: CaFile | None = None,
        keep_alive: float = KEEP_ALIVE,
    ) -> None:
        self.connection = connection
        self.timeout = timeout
        self.gate = gate
        # Set in a drill copy and by `probe`. It is checked here, where every write passes.
        self.in_drill = False
        self._url_of = lru_cache(maxsize=256)(lambda path: httpx.URL(base_url + path))
        self._max_reply_bytes = max_reply_bytes
        self._max_single_reply_bytes = min(max_single_reply_bytes, max_reply_bytes)
        self._refusals = refusals
        self._last_fault: ConnectFault | None = None
        # Connecting gives up before the call does: only then is a silent host "not sent".
        self._extensions = {"timeout": {"connect": min(timeout / 2, 5)}}
        self._transport = Transport(
            proxy=proxy_for(base_url, proxy), ca_file=ca_file, keep_alive=keep_alive
        )
        origin = httpx.URL(base_url)
        self._attributes: dict[str, str | int] = {
            "server.address": origin.host,
            "server.port": origin.port or (443 if origin.scheme == "https" else 80),
            "rewards.connection": connection,
        }

    @property
    def proxy_origin(self) -> str | None:
        """The origin of the proxy that calls go through, without its credentials."""
        proxy = self._transport.proxy
        return f"{proxy.url.scheme}://{proxy.url.netloc.decode()}" if proxy else None

    async def aclose(self) -> None:
        await self._transport.aclose()

    def request(
        self,
        method: str,
        path: str,
        *,
        headers: Mapping[str, str] = MappingProxyType({}),
        params: Mapping[str, str | int] | None = None,
        json: object = None,
        form: Mapping[str, str] | None = None,
        urlencoded: Mapping[str, str | int] | Sequence[tuple[str, str | int]] | None = None,
        content: bytes | str | None = None,
    ) -> httpx.Request:
        """Builds a request. Values in `path` must already be quoted.

        The body is one of `json`, `form` (multipart), `urlencoded` (pairs may repeat a name) and
        `content` (as it stands; text as UTF-8). A Content-Type in `headers` replaces the usual one,
        except for `form`.
        """
        if sum(each is not None for each in (json, form, urlencoded, content)) > 1:
            raise TypeError("give only one of json, form, urlencoded and content")
        sent = {
            "Accept": "application/json",
            "Accept-Encoding": "gzip",
            "User-Agent": "rewards-gateway",
            **headers,
        }
        content_type, encoded = None, b""
        if json is not None:
            content_type, encoded = "application/json", _json_encoder.encode(json)
        elif urlencoded is not None:
            pairs = urlencoded if isinstance(urlencoded, Mapping) else tuple(urlencoded)
            content_type = "application/x-www-form-urlencoded"
            encoded = str(httpx.QueryParams(pairs)).encode()
        elif content is not None:
            content_type = "application/octet-stream"
            encoded = content.encode() if isinstance(content, str) else content
        if content_type and "content-type" not in map(str.lower, headers):
            sent["Content-Type"] = content_type
        # Given a stream, httpx adds no headers of its own. The transport adds those that it needs.
        body: dict[str, Any] = {"stream": httpx.ByteStream(encoded)}
        if form is not None:
            body = {"files": {name: (None, value) for name, value in form.items()}}
        url = self._url_of(path)
        request = httpx.Request(
            method, url, params=params, headers=sent, extensions=self._extensions, **body
        )
        request.read()
        return request

    async def read(
        self,
        operation: str,
        request: httpx.Request,
        interpret: Callable[[Reply], T],
        *,
        timeout: float | None = None,
        single: bool = False,
    ) -> T:
        """Makes a call that is safe to repeat, and repeats it after a transient fault.

        `interpret` sees any reply but a 429 or a 5xx. A ProviderError from it is final; anything
        else that it raises counts as an unreadable reply.

        `single` says that the reply is one thing and no list, and so has the smaller size limit.
        """
        attempt = 0
        while True:
            attempt += 1
            async with self.gate.slot():
                try:
                    return await self._call(
                        operation, request, interpret, timeout, reading=True, single=single
                    )
                except _Retryable as fault:
                    if attempt == READ_ATTEMPTS:
                        raise fault.error from fault.__cause__
            await asyncio.sleep(backoff(attempt, first=0.2, longest=2))

    async def read_urgently(
        self, operation: str, request: httpx.Request, interpret: Callable[[Reply], T]
    ) -> T:
        """`read` of one thing that other calls wait on, such as a token, at the top priority."""
        with urgently():
            return await self.read(operation, request, interpret, single=True)

    async def send(self, write: Write[T], *, timeout: float | None = None) -> T:
        """Sends a write exactly once. The caller must have a slot from `gate`.

        Raises Refused, NotSent or OutcomeUnknown, and nothing else.
        """
        if self.in_drill:
            raise NotSent("drill", "a drill copy sends nothing")
        try:
            with sending_once():
                return await self._call(
                    write.operation,
                    write.request,
                    write.interpret,
                    timeout,
                    reading=False,
                    single=True,
                )
        except _Retryable as fault:
            raise fault.error from fault.__cause__

    async def _call(
        self,
        operation: str,
        request: httpx.Request,
        interpret: Callable[[Reply], T],
        timeout: float | None,
        *,
        reading: bool,
        single: bool,
    ) -> T:
        inconclusive = ReadFailed if reading else OutcomeUnknown
        pause: float | None = None
        failure: ProviderError | None = None
        started = time.perf_counter()
        with self._span(operation, request) as span:
            try:
                carrier: dict[str, str] = {}
                propagate.inject(carrier)
                carrier.pop("baggage", None)  # baggage is our callers' own, and not for a vendor
                for name, value in carrier.items():
                    request.headers[name] = value
                reply = await self._exchange(request, timeout, inconclusive, single)
                span.set_attribute("http.response.status_code", reply.status)
                if watcher := current_watcher.get():
                    watcher.exchanged(operation, request, reply)
                if reply.status in (429, 503):
                    pause = retry_after(reply.headers)
                return self._interpreted(operation, reply, interpret, pause, inconclusive)
            except _Retryable as fault:
                failure = fault.error
                raise
            except ProviderError as error:
                failure = error
                raise
            except asyncio.CancelledError:
                failure = inconclusive("cancelled")
                raise
            finally:
                outcome = _outcome(failure)
                span.set_attribute("rewards.outcome", outcome)
                if failure is not None:
                    failure.operation = operation
                    span.set_attribute("error.type", failure.code)
                    span.set_status(trace.StatusCode.ERROR)
                self.gate.report(operation, outcome, time.perf_counter() - started, pause)

    def _span(self, operation: str, request: httpx.Request) -> AbstractContextManager[trace.Span]:
        parent = trace.get_current_span()
        known = parent.get_span_context()
        if known.is_valid and not (known.trace_flags.sampled or parent.is_recording()):
            return nullcontext(parent)  # the sampler would drop this span too, at some cost
        # An exception's text may hold the URL, so the span gets only our own code for it.
        return _tracer.start_as_current_span(
            f"{request.method} {operation}",
            kind=trace.SpanKind.CLIENT,
            attributes={
                **self._attributes,
                "http.request.method": request.method,
                "rewards.operation": operation,
            },
            record_exception=False,
            set_status_on_exception=False,
        )

    async def _exchange(
        self,
        request: httpx.Request,
        timeout: float | None,
        inconclusive: type[ProviderError],
        single: bool,
    ) -> Reply:
        limit = self._max_single_reply_bytes
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                response = await self._transport.handle_async_request(request)
                try:
                    if response.is_success and not single:
                        limit = self._max_reply_bytes
                    body = await read_body(response, limit)
                finally:
                    await response.aclose()
        except BodyTooLarge:
            name = "max_reply_bytes" if limit == self._max_reply_bytes else "max_single_reply_bytes"
            message = f"the reply is over {limit} bytes; raise {name} if that is expected"
            raise inconclusive("reply_too_large", message) from None
        except TimeoutError as error:
            raise _Retryable(inconclusive("timeout", "no whole reply in time")) from error
        except Exception as error:
            if isinstance(error.__cause__, NotConnected):
                raise _Retryable(self._unreachable(error.__cause__.fault)) from error
            message = f"the connection broke ({type(error).__name__})"
            raise _Retryable(inconclusive("connection_lost", message)) from error
        if self._transport.stopped_at_proxy(request, response.status_code):
            raise _Retryable(self._unreachable(PROXY_WANTS_CREDENTIALS))
        self._last_fault = None
        return Reply(response.status_code, response.headers, body)

    def _unreachable(self, fault: ConnectFault) -> NotSent:
        """The error for a failed connection. Logs each new cause, which an open breaker hides."""
        if fault != self._last_fault:
            self._last_fault = fault
            log.warning("provider_unreachable", connection=self.connection, **fault._asdict())
        error = NotSent("unreachable", f"could not connect: {fault.cause}")
        error.fix = fault.fix
        return error

    def _interpreted(
        self,
        operation: str,
        reply: Reply,
        interpret: Callable[[Reply], T],
        pause: float | None,
        inconclusive: type[ProviderError],
    ) -> T:
        if reply.status == 429:
            throttled = NotSent("throttled", "the provider asked us to slow down")
            throttled.retry_after = pause
            raise _Retryable(throttled)
        unexpected = f"the provider answered HTTP {reply.status}"
        if reply.status >= 500 or reply.status == 408:
            raise _Retryable(inconclusive("provider_error", unexpected))
        try:
            return interpret(reply)
        except (Refused, NotSent):
            raise
        except ProviderError as error:
            # Not for a read, where a refusal could pass for the end of a list.
            is_write = inconclusive is OutcomeUnknown
            if is_write and any(each.matches(reply.status, error) for each in self._refusals):
                raise Refused("rejected_by_provider", said=error.said) from error
            raise inconclusive(error.code, str(error), said=error.said) from error
        except Exception as error:
            log.warning(
                "reply_unreadable",
                connection=self.connection,
                operation=operation,
                status=reply.status,
                cause=describe(error),
            )
            # Callers see this message, so the adapter's file and line go to the log alone.
            detail = error if isinstance(error, SAFE_TO_QUOTE) else type(error).__name__
            message = f"{unexpected} with a body that cannot be read ({detail})"
            raise _Retryable(inconclusive("unreadable_reply", message)) from error


class _Retryable(Exception):
    """Wraps a fault after which a read is tried again."""

    def __init__(self, error: ProviderError) -> None:
        self.error = error


def _outcome(failure: ProviderError | None) -> CallOutcome:
    match failure:
        case None:
            return "ok"
        case Refused():
            return "refused"
        case TokenExpired():
            return "token_expired"
        case NotSent():
            return "throttled" if failure.code == "throttled" else "not_sent"
        case OutcomeUnknown():
            return "unknown"
    return "failed"
