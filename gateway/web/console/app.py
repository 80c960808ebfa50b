"""Every console request passes here: the session, the CSRF check and the security headers."""

import re
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl

from litestar import Request, get
from litestar.handlers import HTTPRouteHandler
from litestar.response.base import ASGIResponse

from gateway.bootstrap import Gateway
from gateway.lib.errors import BadRequest, Forbidden, NotFound
from gateway.web.console.pages import access, catalogue, orders, overview, review, webhooks
from gateway.web.console.rendering import render
from gateway.web.console.sessions import Session
from gateway.web.console.visits import Page, Redirect, Screen, Visit, address
from gateway.web.parsing import collect
from gateway.web.problems import problem_for
from gateway.web.responses import Answer

ROOT = "/console"
MAX_FORM_BYTES = 32 * 1024

PAGES = [
    *access.pages,
    *overview.pages,
    *orders.pages,
    *review.pages,
    *webhooks.pages,
    *catalogue.pages,
]

_ASSETS = {"console.css": "text/css", "icon.svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; style-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'; img-src 'self'"
)
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

AnyRequest = Request[Any, Any, Any]


def console_handlers(gateway: Gateway) -> list[HTTPRouteHandler]:
    return [*(_bound(page, gateway) for page in PAGES), *map(_asset, _ASSETS)]


def missing_page(gateway: Gateway, request: AnyRequest) -> Answer[bytes] | None:
    """The answer to a request that no handler took, if its address is under the console's."""
    if not request.scope["path"].startswith(f"{ROOT}/"):
        return None
    visit = Visit(gateway, _session(gateway, request), {})
    return _respond(request, visit, _explained(NotFound("page")))


def _asset(name: str) -> HTTPRouteHandler:
    content = (files("gateway.web.console") / "static" / name).read_bytes()

    @get(f"{ROOT}/static/{name}")
    async def asset() -> ASGIResponse:
        headers = _HEADERS | {"Cache-Control": "max-age=300"}
        return Answer(content, headers=headers, media_type=_ASSETS[name]).to_asgi()

    return asset


def _bound(page: Page, gateway: Gateway) -> HTTPRouteHandler:
    async def handle(request: AnyRequest) -> ASGIResponse:
        visit = Visit(gateway, _session(gateway, request), request.path_params)
        try:
            return _respond(request, visit, await _admit(page, request, visit)).to_asgi()
        except Exception as error:
            return _respond(request, visit, _explained(error)).to_asgi()

    return HTTPRouteHandler(
        ROOT + re.sub(r"\{(\w+)\}", r"{\1:str}", page.path),
        http_method=page.method,  # type: ignore[arg-type]
        status_code=200,
        request_max_body_size=None,
    )(handle)


def _session(gateway: Gateway, request: AnyRequest) -> Session:
    # Behind a proxy, only the browser knows whether it is on TLS. It says so with each form.
    https = request.headers.get("origin", "").startswith("https:")
    return Session(gateway, request.cookies, https=https)


def _explained(error: Exception) -> Screen:
    problem = problem_for(error)
    return Screen("problem.html", {"problem": problem.body}, problem.status)


async def _admit(page: Page, request: AnyRequest, visit: Visit) -> Screen | Redirect:
    if not page.public:
        client = await visit.session.client()
        if client is None:
            if page.method == "POST":
                return Redirect(address("sign-in", done="expired"))
            return Redirect(address("sign-in", then=request.scope["path"].removeprefix(ROOT)))
        visit.operator = request.scope["state"]["client"] = client.name
        await client.count_request()
    if page.method == "GET":
        visit.fields = _fields(request.scope["query_string"])
        visit.fields.pop("done", None)
    else:
        visit.fields = _fields(await collect(request.receive, limit=MAX_FORM_BYTES))
        # The header also stops a neighbouring host that has planted a cookie of its own.
        from_here = request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
        if not (from_here and visit.session.issued(visit.fields.pop("csrf", ""))):
            detail = "That form has expired or came from another site. Reload it and try again."
            raise Forbidden("form_not_ours", detail)
    return await page.handler(visit)


def _fields(encoded: bytes) -> dict[str, str]:
    try:
        pairs = parse_qsl(encoded.decode(), errors="strict", max_num_fields=50)
    except ValueError:
        raise BadRequest("malformed_form", "That form or address cannot be read.") from None
    return {name: value for name, value in pairs if value.strip()}


def _respond(request: AnyRequest, visit: Visit, result: Screen | Redirect) -> Answer[bytes]:
    # Relative addresses keep the pages working behind a proxy that adds a prefix.
    depth = request.scope["raw_path"].partition(b"?")[0].count(b"/") - 1
    root = "../" * depth + ROOT.removeprefix("/")
    headers = dict(_HEADERS)
    if visit.session.set_cookie:
        headers["Set-Cookie"] = visit.session.set_cookie
    if isinstance(result, Redirect):
        headers["Location"] = root + result.to
        return Answer(None, status=303, headers=headers, media_type="text/html")
    headers["Content-Security-Policy"] = " ".join([_POLICY, *sorted(result.picture_origins)])
    html = render(result, visit, root=root, done=request.query_params.get("done"))
    return Answer(html, status=result.status, headers=headers, media_type="text/html")
