"""Declares a route once, for the router, the access check and the OpenAPI document alike.

A handler takes `call`, and by name any of: its path parameters, `query` (a struct, or an `Unread`
one), `body` (a struct) and `idempotency_key`. It returns a struct, or an `Answer` of one. Its
docstring is its description in the OpenAPI document.
"""

import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import msgspec
from litestar.handlers import HTTPRouteHandler
from litestar.types import ASGIApp, Receive, Send

from gateway.auth import ApiClient
from gateway.bootstrap import Gateway
from gateway.config import ProgrammeSettings, Scope
from gateway.lib.errors import NotFound
from gateway.lib.queries import read_query
from gateway.web.api.shortcut import SHORTCUT
from gateway.web.parsing import Unread, collect, read_body, read_idempotency_key
from gateway.web.problems import problem_for
from gateway.web.responses import Answer

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])

PROGRAMME = "/v1/programmes/{programme}"
ADMIN = "/v1/admin"


@dataclass(slots=True)
class Call:
    """An authenticated request. `programme` is empty on a route outside a programme."""

    gateway: Gateway
    client: ApiClient
    headers: Mapping[str, str]
    programme: str
    # As it was when the request arrived: a reload does not change it under the handler.
    programmes: Mapping[str, ProgrammeSettings]

    @property
    def settings(self) -> ProgrammeSettings:
        return self.programmes[self.programme]


class Nothing(msgspec.Struct):
    """Stands for a query or a body that a route does not take, so that any field is refused."""


@dataclass(kw_only=True)
class Route:
    method: str
    path: str
    tag: str
    # None: any valid key.
    scope: Scope | None
    handler: Callable[..., Awaitable[Any]]
    # What each success status means.
    statuses: Mapping[int, str]
    # The meaning of error statuses, beyond those that any route can give.
    errors: Mapping[int, str]
    # Optional request headers, and what each does.
    headers: Mapping[str, str]
    # Of the body.
    example: object
    media_types: tuple[str, ...]
    raw_query: bool = field(init=False)
    types: dict[str, Any] = field(init=False)
    path_parameters: list[str] = field(init=False)

    def __post_init__(self) -> None:
        self.types = get_type_hints(self.handler)
        self.raw_query = get_origin(self.types.get("query")) is Unread
        if self.raw_query:
            (self.types["query"],) = get_args(self.types["query"])
        self.path_parameters = re.findall(r"\{(\w+)\}", self.path)

    def bound_to(self, gateway: Gateway) -> HTTPRouteHandler:
        async def respond(scope: Any, receive: Receive, send: Send) -> None:
            try:
                result = await self._handle(gateway, scope, receive)
            except Exception as error:
                result = problem_for(error)
            await (result if isinstance(result, Answer) else Answer(result))(scope, receive, send)

        async def handle() -> ASGIApp:
            return respond

        return HTTPRouteHandler(
            re.sub(r"\{(\w+)\}", r"{\1:str}", self.path),
            http_method=self.method,  # type: ignore[arg-type]
            status_code=200,
            request_max_body_size=None,
            opt={SHORTCUT: respond},
        )(handle)

    async def _handle(self, gateway: Gateway, scope: Any, receive: Receive) -> object:
        config, path = gateway.config, scope["path_params"]
        # Of a repeated header, the first counts.
        headers = {
            name.decode(): value.decode("latin-1") for name, value in reversed(scope["headers"])
        }
        # Only names from the configuration go here: telemetry makes labels of them.
        labels = scope.setdefault("state", {})
        client = gateway.clients.authenticate(headers.get("authorization"))
        labels["client"] = client.name
        if self.scope:
            client.require(self.scope)
        programme = path["programme"] if self.path.startswith(PROGRAMME) else ""
        if programme and programme not in client.programmes:
            raise NotFound("programme")
        labels["programme"] = programme
        await client.count_request()

        arguments = {name: value for name, value in path.items() if name in self.types}
        query = scope["query_string"]
        if self.raw_query:
            arguments["query"] = Unread(query)
        elif "query" in self.types:
            arguments["query"] = read_query(query, self.types["query"])
        elif query:
            read_query(query, Nothing)
        if "idempotency_key" in self.types:
            arguments["idempotency_key"] = read_idempotency_key(headers.get("idempotency-key"))
        if self.method != "GET":
            sent = await collect(receive, limit=config.server.max_body_bytes)
            body = read_body(sent, headers.get("content-type", ""), self.types.get("body", Nothing))
            if "body" in self.types:
                arguments["body"] = body
        call = Call(gateway, client, headers, programme, config.programmes)
        return await self.handler(call, **arguments)


class Routes(list[Route]):
    """The routes of one subject. Call it to declare one."""

    def __init__(self, tag: str) -> None:
        self.tag = tag

    def __call__(
        self,
        method: str,
        path: str,
        scope: Scope | None,
        *,
        statuses: Mapping[int, str] | None = None,
        errors: Mapping[int, str] | None = None,
        headers: Mapping[str, str] | None = None,
        example: object = None,
        media_types: tuple[str, ...] = ("application/json",),
    ) -> Callable[[Handler], Handler]:
        def declare(handler: Handler) -> Handler:
            route = Route(
                method=method,
                path=path,
                tag=self.tag,
                scope=scope,
                handler=handler,
                statuses=statuses or {200: "Done."},
                errors=errors or {},
                headers=headers or {},
                example=example,
                media_types=media_types,
            )
            self.append(route)
            return handler

        return declare
