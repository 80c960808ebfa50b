"""One attempt: a signed POST, bounded in time and size, and its outcome."""

import asyncio
import time
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple
from urllib.parse import urlsplit

import httpx
import msgspec
from aiohttp.abc import AbstractResolver
from opentelemetry import trace

from gateway.config.webhooks import DeliverySettings
from gateway.lib.drill import refuse_in_drill
from gateway.store import Store
from gateway.telemetry.links import current_traceparent, links_to
from gateway.telemetry.metrics import WEBHOOK_ATTEMPTS
from gateway.telemetry.sampling import SERVER_SPANS
from gateway.webhooks.allow_list import AllowList, NotAllowed
from gateway.webhooks.endpoint_config import EndpointConfig
from gateway.webhooks.messages import Message, signed_headers
from gateway.webhooks.resolver import Resolver
from providers._connecting import PROXY_WANTS_CREDENTIALS, NotConnected
from providers._proxies import DIRECT, proxy_for
from providers._transport import Transport
from providers.http import IDLE_CONNECTION_SECONDS, retry_after
from schemas.webhooks import Attempt, Outcome

MAX_REPLY_BYTES = 64 * 1024

_HEADERS = {"content-type": "application/json", "user-agent": "rewards-gateway"}
_OUTCOMES = {
    **dict.fromkeys(range(200, 300), Outcome.DELIVERED),
    **dict.fromkeys(range(300, 400), Outcome.REDIRECTED),
    410: Outcome.GONE,
    429: Outcome.THROTTLED,
}

_encode = msgspec.json.Encoder().encode


@dataclass(slots=True)
class _Pool:
    transport: Transport
    needed_until: float = 0


class _Result(NamedTuple):
    outcome: Outcome
    status: int | None = None
    pause: float | None = None
    cause: str | None = None


class WebhookSender:
    """Makes single delivery attempts over pooled connections.

    Requests go straight to the transport, which neither logs URLs nor follows redirects.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self.resolver: AbstractResolver = Resolver()
        self._pools: dict[Hashable, _Pool] = {}
        self.configure(DeliverySettings())

    def configure(self, settings: DeliverySettings) -> None:
        self._timeout = settings.timeout
        self._allowed = AllowList(settings.allow)
        self._settings = settings
        self.uses_proxy = settings.proxy != DIRECT

    async def may_reach(self, endpoint: EndpointConfig) -> bool:
        try:
            if self.uses_proxy:
                return self._allowed.permits_by_proxy(endpoint.host)
            async with asyncio.timeout(self._timeout):
                return await self._allowed.admits(endpoint.host, self.resolver)
        except (TimeoutError, httpx.InvalidURL, UnicodeError):
            return False

    async def send(
        self, endpoint: EndpointConfig, message: Message, *, number: int, traceparent: str | None
    ) -> tuple[Attempt, float | None]:
        """The attempt, and any pause that the receiver asked for."""
        refuse_in_drill(self._store)
        now, started = self._store.now(), time.perf_counter()
        links = links_to(traceparent) if traceparent and _was_sampled(traceparent) else ()
        span = SERVER_SPANS.start_call("POST webhook", links)
        try:
            outcome, status, pause, cause = await self._post(endpoint, message, now, span)
            attempt = Attempt(
                event_id=message.id,
                event_type=message.type,
                number=number,
                at=datetime.fromtimestamp(now, UTC),
                outcome=outcome,
                status=status,
                cause=cause,
                duration_ms=round((time.perf_counter() - started) * 1000),
            )
            if span.is_recording():
                _describe(span, endpoint, attempt)
        finally:
            span.end()
        WEBHOOK_ATTEMPTS.labels(endpoint.programme, outcome.value).inc()
        return attempt, pause

    async def close_unused(self) -> None:
        now = time.monotonic()
        unused = [key for key, pool in self._pools.items() if pool.needed_until < now]
        await asyncio.gather(*[self._pools.pop(key).transport.aclose() for key in unused])

    async def aclose(self) -> None:
        while self._pools:
            await self._pools.popitem()[1].transport.aclose()
        await self.resolver.close()

    async def _post(
        self, endpoint: EndpointConfig, message: Message, now: float, span: trace.Span
    ) -> _Result:
        if self.uses_proxy and not (endpoint.configured or await self.may_reach(endpoint)):
            return _Result(Outcome.NOT_ALLOWED)
        body = _encode(message)
        keys = (each.key for each in endpoint.keys if each.until > now)
        headers = _HEADERS | signed_headers(message.id, body, keys, now)
        if span.is_recording():
            with trace.use_span(span):
                headers["traceparent"] = str(current_traceparent())
        response = None
        try:
            async with asyncio.timeout(self._timeout):
                # Given a stream, httpx leaves Host and Content-Length to aiohttp, which is quicker.
                stream = httpx.ByteStream(body)
                request = httpx.Request("POST", endpoint.address, headers=headers, stream=stream)
                request.read()
                transport = self._transport(endpoint)
                response = await transport.handle_async_request(request)
                await _discard_body(response)
        except Exception as error:
            # Once there is a status, it is the answer, whatever becomes of the body.
            if response is None:
                return _failure(error)
        if transport.stopped_at_proxy(request, response.status_code):
            return _Result(Outcome.UNREACHABLE, cause=PROXY_WANTS_CREDENTIALS.cause)
        outcome = _OUTCOMES.get(response.status_code, Outcome.REJECTED)
        pause = None if outcome is Outcome.DELIVERED else retry_after(response.headers)
        return _Result(outcome, response.status_code, pause)

    def _transport(self, endpoint: EndpointConfig) -> Transport:
        proxy, ca_file = self._settings.proxy, self._settings.ca_file
        checks_address = not (endpoint.configured or self.uses_proxy)
        # A connection is reused only under the host and the list that it was checked against.
        key = (proxy, ca_file, checks_address and (endpoint.host, self._allowed.entries))
        if key not in self._pools:
            open_socket = partial(self._allowed.open_socket, endpoint.host)
            transport = Transport(
                proxy=proxy_for(endpoint.url, proxy),
                ca_file=ca_file,
                keep_alive=IDLE_CONNECTION_SECONDS,
                resolver=self.resolver,
                socket_factory=open_socket if checks_address else None,
            )
            self._pools[key] = _Pool(transport)
        pool = self._pools[key]
        until = time.monotonic() + self._timeout + IDLE_CONNECTION_SECONDS
        pool.needed_until = max(pool.needed_until, until)
        return pool.transport


async def _discard_body(response: httpx.Response) -> None:
    """Reading a short body to its end lets the connection be used again."""
    assert isinstance(response.stream, httpx.AsyncByteStream)
    size = 0
    try:
        async for chunk in response.stream:
            size += len(chunk)
            if size > MAX_REPLY_BYTES:
                break
    finally:
        await response.stream.aclose()


def _failure(error: Exception) -> _Result:
    if isinstance(error, TimeoutError):
        return _Result(Outcome.TIMEOUT)
    if not isinstance(unconnected := error.__cause__, NotConnected):
        return _Result(Outcome.CONNECTION_LOST)
    if isinstance(getattr(unconnected.__cause__, "os_error", None), NotAllowed):
        return _Result(Outcome.NOT_ALLOWED)
    return _Result(Outcome.UNREACHABLE, cause=unconnected.fault.cause)


def _was_sampled(traceparent: str) -> bool:
    """Whether a trace was sampled. A link to an unsampled trace would lead nowhere."""
    return trace.TraceFlags(int(traceparent[-2:], 16)).sampled


def _describe(span: trace.Span, endpoint: EndpointConfig, attempt: Attempt) -> None:
    """Puts the attempt on its span, but no exception's text, which may contain the URL."""
    span.set_attributes(
        {
            "http.request.method": "POST",
            "server.address": urlsplit(endpoint.url).hostname or "",
            "rewards.programme": endpoint.programme,
            "rewards.webhook.endpoint": endpoint.id,
            "rewards.webhook.attempt": attempt.number,
            "rewards.event.id": attempt.event_id,
            "rewards.event.type": attempt.event_type,
            "rewards.outcome": attempt.outcome.value,
        }
    )
    if attempt.status:
        span.set_attribute("http.response.status_code", attempt.status)
    if attempt.outcome is not Outcome.DELIVERED:
        span.set_attribute("error.type", attempt.outcome.value)
        span.set_status(trace.StatusCode.ERROR)
