"""What a handler returns when a struct with status 200 will not do."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import msgspec
from litestar.response.base import ASGIResponse
from litestar.response.streaming import ASGIStreamingResponse
from litestar.types import Receive, Scope, Send

T = TypeVar("T")

_JSON = "application/json"
_encode = msgspec.json.Encoder().encode


@dataclass(slots=True)
class Answer(Generic[T]):
    """`body` is a T, a T that is already encoded, or a stream. None is an empty body."""

    body: T | bytes | AsyncIterator[bytes] | None
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    media_type: str = _JSON

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Sends what `to_asgi()` would. JSON, which is nearly everything, takes a quicker way."""
        body = self.body
        if isinstance(body, msgspec.Struct):
            body = _encode(body)
        if not (isinstance(body, bytes) and self.media_type == _JSON):
            return await self.to_asgi()(scope, receive, send)
        headers = [
            (name.lower().encode(), value.encode("latin-1")) for name, value in self.headers.items()
        ]
        headers += (b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))
        await send({"type": "http.response.start", "status": self.status, "headers": headers})
        return await send({"type": "http.response.body", "body": body, "more_body": False})

    def to_asgi(self) -> ASGIResponse:
        body, status, headers = self.body, self.status, self.headers
        if isinstance(body, AsyncIterator):
            return ASGIStreamingResponse(
                iterator=body, status_code=status, headers=headers, media_type=self.media_type
            )
        if not isinstance(body, bytes):
            body = b"" if body is None else _encode(body)
        return ASGIResponse(
            body=body, status_code=status, headers=headers, media_type=self.media_type
        )
