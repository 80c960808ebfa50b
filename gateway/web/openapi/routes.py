"""What the document says of a route, read from the handler that Litestar serves."""

import inspect
import re
from dataclasses import dataclass
from typing import Any, get_args, get_origin, get_type_hints

from litestar import Response, Router
from litestar.handlers import HTTPRouteHandler
from litestar.response import Stream

from gateway.config import Scope
from gateway.web.api.contract import Contract, contract_of
from gateway.web.api.guards import ScopeGuard


@dataclass(frozen=True, kw_only=True)
class DocumentedRoute:
    method: str
    path: str
    operation_id: str
    tag: str
    docstring: str
    # Any one of these scopes opens the route. Empty: any valid key does.
    scopes: list[Scope]
    status_code: int
    contract: Contract
    # The types of the query, the body and a success's JSON body. None where there is none.
    query: Any
    body: Any
    result: Any

    @property
    def path_parameters(self) -> list[str]:
        return re.findall(r"\{(\w+)\}", self.path)


def documented_routes(router: Router) -> list[DocumentedRoute]:
    """The routes by controller, then in source order. Litestar itself sorts handlers by name."""
    served = [
        (path, method, handler)
        for path, handlers in router.route_handler_method_map.items()
        for method, handler in handlers.items()
        if isinstance(handler, HTTPRouteHandler) and handler.resolve_include_in_schema()
    ]
    controllers = list(dict.fromkeys(_controller(handler) for *_, handler in served))
    served.sort(key=lambda it: (controllers.index(_controller(it[2])), _line(it[2])))
    return [_documented(*each) for each in served]


def _controller(handler: HTTPRouteHandler) -> str:
    return handler.fn.__qualname__.rpartition(".")[0]


def _line(handler: HTTPRouteHandler) -> int:
    return handler.fn.__code__.co_firstlineno


def _documented(path: str, method: str, handler: HTTPRouteHandler) -> DocumentedRoute:
    if not isinstance(handler.operation_id, str):
        raise TypeError(f"{handler} needs an operation_id.")
    types, contract = get_type_hints(handler.fn), contract_of(handler)
    guards = [guard for layer in handler.ownership_layers for guard in layer.guards or ()]
    guard = next((each for each in guards if isinstance(each, ScopeGuard)), None)
    result = types["return"]
    if get_origin(result) is Response:
        (result,) = get_args(result)
    return DocumentedRoute(
        method=method,
        path=re.sub(r":\w+\}", "}", path),
        operation_id=handler.operation_id,
        tag=handler.resolve_tags()[0],
        docstring=inspect.getdoc(handler.fn) or "",
        scopes=guard.accepted(method) if guard else [],
        status_code=handler.status_code,
        contract=contract,
        query=types.get("params", contract.raw_query),
        body=types.get("data"),
        result=None if result in (type(None), bytes, Stream) else result,
    )
