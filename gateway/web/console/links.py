"""The console's addresses. They are relative, so a proxy may serve it under a prefix."""

from typing import Any
from urllib.parse import quote, urlencode

from litestar import MediaType, Request
from litestar.response import Redirect
from litestar.status_codes import HTTP_303_SEE_OTHER

from gateway.web.dependencies import current_store

ROOT = "/console"


def page_url(request: Request[Any, Any, Any], /, *segments: str, **query: object) -> str:
    """`segments` follow /console. A `query` value that is empty is left out."""
    depth = request.scope["raw_path"].partition(b"?")[0].count(b"/") - 1
    path = "".join(f"/{quote(segment, safe='')}" for segment in segments)
    url = "../" * depth + ROOT.removeprefix("/") + path
    given = {name: value for name, value in query.items() if value}
    return f"{url}?{urlencode(given)}" if given else url


def redirect_to(request: Request[Any, Any, Any], /, *segments: str, **query: object) -> Redirect:
    """`done=` names one of `templating.NOTICES`, for the next page to show."""
    url = page_url(request, *segments, **current_store(request.app).names.to_current.fields(query))
    return Redirect(url, status_code=HTTP_303_SEE_OTHER, media_type=MediaType.HTML)
