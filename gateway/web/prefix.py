"""Serving under `server.path_prefix`, whether or not the proxy in front takes it off the path."""

from typing import Any

from litestar.types import ASGIApp, Receive, Send


def under_prefix(app: ASGIApp, prefix: str) -> ASGIApp:
    """Serves `app` under a path prefix.

    Litestar's `root_path` will not do: it cuts a path at the prefix, wherever that occurs.
    """
    start, encoded = f"{prefix}/", prefix.encode()

    async def serve(scope: Any, receive: Receive, send: Send) -> None:
        if scope.get("path", "").startswith(start):
            scope["path"] = scope["path"].removeprefix(prefix)
            scope["raw_path"] = scope["raw_path"].removeprefix(encoded)

        async def send_with_prefix(message: Any) -> None:
            if "headers" in message:
                message["headers"] = [
                    (name, encoded + value if _is_own_path(name, value) else value)
                    for name, value in message["headers"]
                ]
            await send(message)

        await app(scope, receive, send_with_prefix)

    return serve


def _is_own_path(name: bytes, value: bytes) -> bool:
    """Whether a header is a `Location` that needs the prefix. The console's are relative."""
    return name == b"location" and value.startswith(b"/")
