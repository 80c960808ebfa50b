"""From a request's bytes to the values in it."""

import asyncio
import json
import re
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator
from decimal import Decimal
from typing import Any, TypeVar

from litestar import Request

from gateway.lib.errors import BadRequest, TooLarge, TooSlow
from gateway.lib.queries import without_repeats
from gateway.web.dependencies import current_config
from schemas.encoding import decode_text

UserT = TypeVar("UserT")

MAX_DEPTH = 16
MAX_KEY_LENGTH = 255

_CHARSET = re.compile(r'charset\s*=\s*"?([\w.:-]+)', re.IGNORECASE)


class LimitedRequest(Request[UserT, Any, Any], ABC):
    """A request whose limit on body size follows reloads. Litestar's own is fixed at the start."""

    __slots__ = ()

    @property
    @abstractmethod
    def max_body_bytes(self) -> int: ...

    async def body(self) -> bytes:
        """The body, with its size checked again: middleware may have used another limit."""
        body = await super().body()
        self._check_size(len(body))
        return body

    async def stream(self) -> AsyncGenerator[bytes, None]:
        size = 0
        seconds = current_config(self.app).server.body_timeout
        deadline = asyncio.get_running_loop().time() + seconds
        while True:
            try:
                async with asyncio.timeout_at(deadline):
                    event = await self.receive()
            except TimeoutError:
                detail = f"The body did not arrive within {seconds:g} s. Send it again."
                raise TooSlow("body_too_slow", detail) from None
            if event["type"] != "http.request":
                raise BadRequest("malformed_body", "The body was cut off. Send it again.")
            size += len(event["body"])
            self._check_size(size)
            yield event["body"]
            if not event.get("more_body"):
                return

    def _check_size(self, size: int) -> None:
        if size > (limit := self.max_body_bytes):
            raise TooLarge("body_too_large", f"The body is over {limit} bytes. Send less at once.")


def decode_body(body: bytes, content_type: str) -> Any:
    """The body is JSON whatever its media type says: `curl -d` calls it a form."""
    charset = _CHARSET.search(content_type)
    try:
        text = decode_text(body, charset[1].lower() if charset else None)
        data = _JSON.decode(text) if text.strip() else {}
    except RecursionError:
        raise _too_deep() from None
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise BadRequest("malformed_body", f"The body is not JSON: {error.msg}, {where}.") from None
    except (UnicodeError, ArithmeticError):
        raise BadRequest("malformed_body", "The body holds a broken name or number.") from None
    except ValueError as error:
        raise BadRequest("malformed_body", f"The body cannot be read: {error}.") from None
    if _is_too_deep(data):
        raise _too_deep()
    return data


def read_idempotency_key(header: str | None) -> str:
    key = (header or "").strip()
    if len(key) >= 2 and key[0] == key[-1] == '"':
        key = re.sub(r"\\(.)", r"\1", key[1:-1])
    if not (0 < len(key) <= MAX_KEY_LENGTH and key.isascii() and key.isprintable()):
        raise BadRequest(
            "idempotency_key_required",
            f"Send an Idempotency-Key header of 1 to {MAX_KEY_LENGTH} ASCII characters, such as "
            "a UUID, and send the same one with every retry.",
        )
    return key


def _is_too_deep(data: object) -> bool:
    level = [data]
    for _ in range(MAX_DEPTH):
        level = [
            member
            for each in level
            if isinstance(each, dict | list)
            for member in (each.values() if isinstance(each, dict) else each)
        ]
        if not level:
            return False
    return any(isinstance(each, dict | list) for each in level)


def _too_deep() -> BadRequest:
    detail = f"The body nests objects and lists more than {MAX_DEPTH} deep. No request needs that."
    return BadRequest("body_too_deep", detail)


_JSON = json.JSONDecoder(parse_float=Decimal, object_pairs_hook=without_repeats)
