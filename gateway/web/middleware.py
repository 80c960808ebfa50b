"""Gives every request an id, a span, a count and a log line.

A request is known by its route's template. Paths and queries hold pingback tokens and customers'
ids, so they are never read here. This runs for every request: measure any change to it.
"""

import logging
import re
from collections.abc import Awaitable, Callable
from http import HTTPMethod
from random import getrandbits
from time import perf_counter
from typing import Any

import structlog
from litestar import Request
from litestar.types import ASGIApp
from opentelemetry import context, trace

from gateway.telemetry.links import request_fields
from gateway.telemetry.requests import REQUESTS, Labels
from gateway.telemetry.sampling import SERVER_SPANS
from gateway.web.problems import problem_response

UNMATCHED = "unmatched"
# The caller hung up before there was an answer.
ABANDONED = 499

_OTHER_METHOD = "_OTHER"
_METHODS = {method.value: method.value for method in HTTPMethod}
_is_sane_id = re.compile(rb"[A-Za-z0-9_.:=-]{1,128}").fullmatch
_logs_level = logging.getLogger(__name__).isEnabledFor

log = structlog.get_logger()


class AnswerBrokenOff(Exception):
    """Makes the server drop the connection, without giving it the cause's text to log."""


def observed(app: ASGIApp) -> ASGIApp:
    async def observe(scope: Any, receive: Any, send: Callable[[Any], Awaitable[None]]) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        started = perf_counter()
        method = _METHODS.get(scope["method"], _OTHER_METHOD)
        headers = dict(scope["headers"])
        drawn = getrandbits(128)
        identity = headers.get(b"x-request-id")
        if not (identity and _is_sane_id(identity)):
            identity = drawn.to_bytes(16).hex().encode()
        status = 0

        # Made anew for each request, so it has no annotations to evaluate and no coroutine of its
        # own.
        def send_with_id(message):  # type: ignore[no-untyped-def]
            nonlocal status
            if not status:
                status = message["status"]
                message["headers"] = [*message.get("headers", ()), (b"x-request-id", identity)]
            return send(message)

        span, traced = SERVER_SPANS.start(method, headers, drawn)
        outer_trace = context.attach(traced) if traced else None
        outer_fields = request_fields.set({"request_id": identity.decode()})
        try:
            await app(scope, receive, send_with_id)
        except Exception as error:
            problem = problem_response(error)
            if status:
                status = problem.content.status
                raise AnswerBrokenOff from None
            await problem.to_asgi_response(None, Request(scope))(scope, receive, send_with_id)
        finally:
            status = status or ABANDONED
            ended = perf_counter()
            state = scope.get("state") or {}
            labels = (
                method,
                scope.get("path_template") or UNMATCHED,
                state.get("client", ""),
                state.get("programme", ""),
                status,
            )
            REQUESTS.record(labels, started, ended)
            if status >= 400 or method not in ("GET", "HEAD"):
                _log(logging.INFO, labels, ended - started)
            elif _logs_level(logging.DEBUG):
                _log(logging.DEBUG, labels, ended - started)
            if span:
                _finish(span, labels, scope, identity)
            request_fields.reset(outer_fields)
            if outer_trace:
                context.detach(outer_trace)
        return None

    return observe


def _log(level: int, labels: Labels, seconds: float) -> None:
    method, route, client, programme, status = labels
    log.log(
        level,
        "request",
        method=method,
        route=route,
        status=status,
        duration_ms=round(seconds * 1000, 2),
        client=client or None,
        programme=programme or None,
    )


def _finish(span: trace.Span, labels: Labels, scope: Any, identity: bytes) -> None:
    method, route, client, programme, status = labels
    name = "HTTP" if method == _OTHER_METHOD else method
    matched = route != UNMATCHED
    attributes = {
        "http.request.method": method,
        "http.response.status_code": status,
        "http.route": matched and route,
        # The conventions require a path. The template stands in for it.
        "url.path": route if matched else "REDACTED",
        "url.scheme": scope.get("scheme"),
        "network.protocol.version": scope.get("http_version"),
        "error.type": status >= 500 and str(status),
        "rewards.request_id": identity.decode(),
        "rewards.client": client,
        "rewards.programme": programme,
    }
    span.update_name(f"{name} {route}" if matched else name)
    span.set_attributes({key: value for key, value in attributes.items() if value})
    if status >= 500:
        span.set_status(trace.StatusCode.ERROR)
    span.end()
