"""A provider's port: where calls are counted, answered and made to go wrong."""

import asyncio
import math
import socket
from contextlib import AsyncExitStack
from functools import partial

from aiohttp import web
from yarl import URL

from gateway.sandbox.calls import Call, Json, VendorError, VendorOperation, read_body
from gateway.sandbox.faults import FaultRule
from gateway.sandbox.hosting import hosted
from gateway.sandbox.pictures import serve_picture
from gateway.sandbox.provider import Provider

_MAINTENANCE_PAGE = "<!doctype html><title>Back soon</title><h1>We are doing some maintenance</h1>"
_HANG_SECONDS = 600


class Listener:
    """Serves one simulated provider on a port, counting its calls and injecting faults."""

    def __init__(self, provider: Provider, host: str, port: int) -> None:
        self.provider = provider
        self._host = host
        self._port = port
        self._resources = AsyncExitStack()
        self._accepting = False
        self._switching = asyncio.Lock()

    async def accept(self) -> None:
        async with self._switching:
            if self._accepting:
                return
            app = web.Application()
            app.router.add_get("/pictures/{icon}/{name}.svg", serve_picture)
            for operation in self.provider.operations():
                answer = partial(self._answer, operation)
                app.router.add_route(operation.method, operation.path, answer)
            await self._resources.aclose()
            url = await self._resources.enter_async_context(hosted(app, self._host, self._port))
            self.provider.url = url
            self._port = URL(url).port or self._port
            self._accepting = True

    async def refuse(self) -> None:
        async with self._switching:
            await self._resources.aclose()
            self._accepting = False
            # Bound but not listening: connections are refused, and the port stays ours.
            family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
            placeholder = self._resources.enter_context(socket.socket(family))
            placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            placeholder.bind((self._host, self._port))

    async def close(self) -> None:
        await self._resources.aclose()
        await self.provider.close()

    async def _answer(self, operation: VendorOperation, request: web.Request) -> web.StreamResponse:
        provider = self.provider
        try:
            body = await read_body(request)
        except ValueError as error:
            provider.calls[operation.name] += 1
            return provider.error_reply(VendorError(400, str(error), "invalid_json_syntax"))
        except ConnectionError:
            self._note_fault("abandoned", operation, request, {})
            return _drop(request)
        provider.calls[operation.name] += 1
        fault = provider.faults.next_for(operation.name)
        authorization = request.headers.get("Authorization", "")
        query = dict(request.query)
        call = Call(operation.name, request.match_info, query, authorization, body, fault)
        if fault is None:
            return provider.answer(operation, call)
        self._note_fault(fault.kind, operation, request, body)
        if fault.delay:
            await asyncio.sleep(fault.delay)
        instead = await self._before(fault, request, operation, call)
        if instead is not None:
            return instead
        return await self._after(fault, request, provider.answer(operation, call))

    def _note_fault(
        self, kind: str, operation: VendorOperation, request: web.Request, body: Json
    ) -> None:
        if operation.method != "GET":
            call = {"operation": operation.name, "path": dict(request.match_info), "request": body}
            self.provider.faulted_writes.append({"kind": kind, **call})

    async def _before(
        self, fault: FaultRule, request: web.Request, operation: VendorOperation, call: Call
    ) -> web.Response | None:
        """The reply of a fault that keeps the call from being carried out now."""
        provider = self.provider
        match fault.kind:
            case "latency":
                await asyncio.sleep(fault.duration(1))
            case "hang":
                return await _hang(fault, request)
            case "drop_before":
                return _drop(request)
            case "error_before":
                return self._server_error(fault)
            case "rate_limit":
                reply = provider.error_reply(VendorError(429, "Too many requests", "rate_limited"))
                reply.headers["Retry-After"] = str(math.ceil(fault.duration(1)))
                return reply
            case "refuse":
                status = fault.status or provider.invalid_status
                return provider.error_reply(VendorError(status, "The request was declined"))
            case "expire_token":
                return provider.expire_credentials()
            case "late_commit":
                provider.later(
                    object(), fault.duration(1), lambda: provider.answer(operation, call)
                )
                return self._server_error(fault) if fault.status else _drop(request)
        return None

    async def _after(
        self, fault: FaultRule, request: web.Request, reply: web.Response
    ) -> web.StreamResponse:
        """What the caller gets of the reply to a call that was carried out."""
        match fault.kind:
            case "hang_after":
                return await _hang(fault, request)
            case "drop_after":
                return _drop(request)
            case "error_after":
                return self._server_error(fault)
            case "cut_off":
                return _cut_off(request, reply)
            case "html":
                return web.Response(text=_MAINTENANCE_PAGE, content_type="text/html")
            case "withdraw_product" if self.provider.products:
                self.provider.remove_product(next(iter(self.provider.products.values())))
        return reply

    def _server_error(self, fault: FaultRule) -> web.Response:
        failure = VendorError(fault.status or 500, "Something went wrong", "server_error")
        return self.provider.error_reply(failure)


def _drop(request: web.Request) -> web.Response:
    if request.transport:
        request.transport.close()
    return web.Response()  # never written: the socket is closed


async def _hang(fault: FaultRule, request: web.Request) -> web.Response:
    await asyncio.sleep(fault.duration(_HANG_SECONDS))
    return _drop(request)


def _cut_off(request: web.Request, reply: web.Response) -> web.Response:
    body = reply.body if isinstance(reply.body, bytes) else b""
    head = (
        f"HTTP/1.1 {reply.status} {reply.reason}\r\nContent-Type: {reply.content_type}\r\n"
        f"Content-Length: {len(body) or 1}\r\n\r\n"
    )
    if request.transport:
        request.transport.write(head.encode() + body[: len(body) // 2])
    return _drop(request)
