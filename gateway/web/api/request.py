"""A /v1 request, read by our own reader, which names every fault at once.

A handler takes its body as `data: JSONBody[T]` and its query as `params: NamedDependency[T]`. A
route that takes neither refuses any field in it.
"""

import re
from typing import Any
from urllib.parse import unquote

import msgspec
from litestar import Response

from gateway.auth import ApiClient
from gateway.config import ProgrammeSettings
from gateway.ledger.idempotency import EarlierReading
from gateway.lib.queries import read_query
from gateway.web.api.contract import contract_of
from gateway.web.api.guards import is_options
from gateway.web.dependencies import current_catalogues, current_config, current_store
from gateway.web.parsing import LimitedRequest, decode_body, read_idempotency_key
from schemas.reading import Fault, Invalid, read, read_as_earlier
from schemas.text import Label


class NoFields(msgspec.Struct):
    """Stands for a query or a body that a route does not take."""


class _BatchHeader(msgspec.Struct):
    batch: Label | None = None


class ApiRequest(LimitedRequest[ApiClient]):
    """A /v1 request, which carries its checked body, query and idempotency key."""

    __slots__ = ("data", "earlier", "idempotency_key", "optional_key", "params")

    # Set by `prepare_request`, each only on the routes that take that input.
    data: Any
    earlier: EarlierReading
    idempotency_key: str
    optional_key: str | None
    params: Any

    @property
    def programme_settings(self) -> ProgrammeSettings:
        """The programme's settings as `requires_programme` found them, even after a reload."""
        settings: ProgrammeSettings = self.scope["state"]["programme_settings"]
        return settings

    @property
    def max_wait(self) -> float:
        """How many seconds the caller will wait for the providers, by RFC 7240."""
        prefer = self.headers.get("prefer", "").lower()
        longest = current_config(self.app).server.answer_within
        if wait := re.search(r'\bwait\s*=\s*"?([0-9]{1,6})', prefer):
            return min(int(wait[1]), longest)
        return 0 if "respond-async" in prefer else longest

    @property
    def is_bulk(self) -> bool:
        """Whether `Prefer` marks the request as part of a bulk run."""
        prefer = self.headers.get("prefer", "").lower()
        return "bulk" in prefer and "bulk" in map(str.strip, prefer.split(","))

    @property
    def batch(self) -> str | None:
        """The name in the `Batch` header, where it is percent-encoded. Raises Invalid."""
        if not (written := self.headers.get("batch")):
            return None
        if not written.isascii():
            raise Invalid(Fault("batch", "must be percent-encoded, since it is in a header"))
        return read({"batch": unquote(written)}, _BatchHeader).batch

    @property
    def max_body_bytes(self) -> int:
        return current_config(self.app).server.max_body_bytes

    async def body(self) -> bytes:
        """The body, or `{}` if it is empty, since Litestar passes no `data` for an empty body."""
        return await super().body() or (b"{}" if hasattr(self, "data") else b"")

    async def json(self) -> Any:
        """The checked body, which Litestar passes on as `data`. Guards get the raw JSON."""
        return self.data if hasattr(self, "data") else await super().json()


async def prepare_request(request: ApiRequest) -> Response[None] | None:
    """Runs after the guards and before the handler. The first step to fail gives the answer."""
    if is_options(request):
        return _allowed_methods(request)
    await request.user.count_request()
    await _read_input(request)
    if "programme" in request.path_params:
        await current_catalogues(request.app).catch_up(request.programme_settings.providers)
    return None


def provide_params(request: ApiRequest) -> Any:
    return request.params


def _allowed_methods(request: ApiRequest) -> Response[None]:
    """Every method that the path takes. Litestar's own 405 names only the first registered."""
    template = request.scope["path_template"]
    route = next(each for each in request.app.routes if each.path_format == template)
    return Response(None, status_code=204, headers={"Allow": ", ".join(sorted(route.methods))})


async def _read_input(request: ApiRequest) -> None:
    contract = contract_of(request.route_handler)
    arguments = request.route_handler.parsed_fn_signature.parameters
    query = request.scope["query_string"]
    names = current_store(request.app).names.to_stored
    if params := arguments.get("params"):
        request.params = names.value(read_query(query, params.annotation))
    elif query and not contract.raw_query:
        read_query(query, NoFields)
    if contract.idempotent:
        request.idempotency_key = read_idempotency_key(request.headers.get("idempotency-key"))
    if contract.optionally_idempotent:
        header = request.headers.get("idempotency-key")
        request.optional_key = None if header is None else read_idempotency_key(header)
    if request.method != "GET":
        into = arguments["data"].annotation if "data" in arguments else NoFields
        content_type = request.headers.get("content-type", "")
        written = decode_body(await request.body(), content_type)

        def as_earlier() -> Any:
            return names.value(read_as_earlier(written, into))

        try:
            request.data = names.value(read(written, into))
            request.earlier = EarlierReading(as_earlier)
        except Invalid as refusal:
            has_key = contract.rereads and "idempotency-key" in request.headers
            if not has_key or (earlier := as_earlier()) is None:
                raise
            request.data, request.earlier = earlier, EarlierReading(refusal=refusal)
