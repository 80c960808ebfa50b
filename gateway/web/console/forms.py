"""What a browser submits: the query of a GET, or the form of a POST."""

from typing import Any
from urllib.parse import parse_qsl

from litestar import Request
from litestar.connection import ASGIConnection

from gateway.lib.errors import BadRequest
from gateway.web.dependencies import current_store
from gateway.web.parsing import collect

MAX_FORM_BYTES = 32 * 1024
# The review queue's form has one for each case on a page.
MAX_FIELDS = 250

Fields = dict[str, str]


async def read_form(connection: ASGIConnection[Any, Any, Any, Any]) -> Fields:
    """Litestar's own reader would replace bytes that are not UTF-8, rather than refuse them."""
    if "form" not in connection.state:
        connection.state.form = _parse(await collect(connection.receive, limit=MAX_FORM_BYTES))
    form: Fields = connection.state.form
    return form


async def provide_fields(request: Request[Any, Any, Any]) -> Fields:
    """For `schemas.reading.read`: without blank fields, or the one that the console adds itself."""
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
