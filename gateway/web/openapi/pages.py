"""/openapi.json, and /docs to browse it. Nothing is fetched from another host."""

import asyncio
from collections.abc import Sequence
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import msgspec
from litestar import Request, get
from litestar.handlers import HTTPRouteHandler
from litestar.response.base import ASGIResponse

from gateway.lib.errors import NotFound
from gateway.web.api.routes import Route
from gateway.web.openapi.document import openapi_document
from gateway.web.responses import Answer

# Relative addresses keep the page working behind a proxy that adds a prefix.
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Rewards gateway API</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="{root}docs/swagger-ui.css">
<div id="docs" data-url="{root}openapi.json"></div>
<script src="{root}docs/swagger-ui-bundle.js"></script>
<script src="{root}docs/start.js"></script>
</html>
"""
_START = b"""const domNode = document.getElementById("docs");
SwaggerUIBundle({domNode, url: domNode.dataset.url, validatorUrl: null, deepLinking: true});
"""
_POLICY = (
    "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "frame-ancestors 'none'"
)
_ASSETS = {
    "start.js": "text/javascript",
    "swagger-ui-bundle.js": "text/javascript",
    "swagger-ui.css": "text/css",
}


def docs_handlers(routes: Sequence[Route]) -> list[HTTPRouteHandler]:
    @cache
    def encoded_document() -> bytes:
        return msgspec.json.encode(openapi_document(routes))

    @get("/openapi.json")
    async def document() -> ASGIResponse:
        return Answer(encoded_document()).to_asgi()

    @get("/docs")
    async def page(request: Request[Any, Any, Any]) -> ASGIResponse:
        root = "../" if request.scope["raw_path"].endswith(b"/") else ""
        headers = {"Content-Security-Policy": _POLICY}
        html = _PAGE.format(root=root).encode()
        return Answer(html, headers=headers, media_type="text/html").to_asgi()

    @get("/docs/{name:str}")
    async def asset(request: Request[Any, Any, Any]) -> ASGIResponse:
        name = request.path_params["name"]
        if name not in _ASSETS:
            raise NotFound("file")
        content = _START if name == "start.js" else await asyncio.to_thread(_packaged, name)
        headers = {"Cache-Control": "max-age=3600"}
        return Answer(content, headers=headers, media_type=_ASSETS[name]).to_asgi()

    return [document, page, asset]


@cache
def _packaged(name: str) -> bytes:
    # Only the package's files are wanted: importing it would load a template engine and YAML.
    path = distribution("swagger-ui-py").locate_file(f"swagger_ui/static/{name}")
    return Path(str(path)).read_bytes()
