"""What a browser submits: the query of a GET, or the form of a POST."""

from typing import Any
from urllib.parse import parse_qsl

from litestar import Request

from gateway.lib.errors import BadRequest
from gateway.web.dependencies import current_store
from gateway.web.parsing import LimitedRequest

MAX_FORM_BYTES = 32 * 1024
# The review queue's form has a field for each case on a page.
MAX_FIELDS = 250

Fields = dict[str, str]


class ConsoleRequest(LimitedRequest[Any]):
    __slots__ = ()

    max_body_bytes = MAX_FORM_BYTES


async def read_form(request: Request[Any, Any, Any]) -> Fields:
    """Reads a form, refusing bytes that are not UTF-8. Litestar's reader would replace them."""
    return _parse(await request.body())


async def provide_fields(request: Request[Any, Any, Any]) -> Fields:
    """The submitted fields, without blank ones or the console's own `csrf` or `done`."""
    if request.method == "GET":
        fields, added = _parse(request.scope["query_string"]), "done"
    else:
        fields, added = await read_form(request), "csrf"
    names = current_store(request.app).names.to_stored
    return names.fields({name: value for name, value in fields.items() if name != added})


def _parse(encoded: bytes) -> Fields:
    try:
        pairs = parse_qsl(encoded.decode(), errors="strict", max_num_fields=MAX_FIELDS)
    except ValueError:
        raise BadRequest("malformed_form", "That form or address cannot be read.") from None
    return {name: value for name, value in pairs if value.strip()}
