"""What a handler returns when a struct with status 200 will not do."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import msgspec
from litestar.response.base import ASGIResponse
from litestar.response.streaming import ASGIStreamingResponse

T = TypeVar("T")

_encode = msgspec.json.Encoder().encode


@dataclass(slots=True)
class Answer(Generic[T]):
    """`body` is a T, a T that is already encoded, or a stream. None is an empty body."""

    body: T | bytes | AsyncIterator[bytes] | None
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    media_type: str = "application/json"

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
