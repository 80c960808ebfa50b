"""A request as a simulated provider sees it, and the ways it can be answered."""

import io
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Any, NamedTuple

import msgspec
import multipart
from aiohttp import web

from gateway.sandbox.faults import FaultKind, FaultRule

Json = dict[str, Any]
Filled = Annotated[str, msgspec.Meta(pattern=r"\S")]
Positive = Annotated[int, msgspec.Meta(ge=1)]


class VendorError(Exception):
    """An error reply. Each provider writes it in its own error format."""

    def __init__(self, status: int, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.reason = reason


@dataclass
class Call:
    operation: str
    path: Mapping[str, str]
    query: Json
    authorization: str
    body: Json
    fault: FaultRule | None

    def has_fault(self, kind: FaultKind) -> bool:
        return self.fault is not None and self.fault.kind == kind

    def page_of(self, entries: list[Any], page: int = 1, size: int | None = None) -> list[Any]:
        """One page, counted from 1, as the paging faults leave it. No `size` means unpaged."""
        if self.has_fault("empty_page"):
            return []
        if size is None:
            return entries
        start = 0 if self.has_fault("repeat_page") else (page - 1) * size
        return entries[start : start + size]

    def status_word(self, word: str) -> str:
        return self.fault.word if self.fault and self.has_fault("unknown_status") else word


class VendorOperation(NamedTuple):
    """One endpoint of a simulated provider.

    `handle` never awaits, so each call changes the provider's state atomically.
    """

    name: str
    method: str
    path: str
    handle: Callable[[Call], Any]


def json_reply(content: Any, status: int = 200) -> web.Response:
    body = b"" if content is ... else msgspec.json.encode(content)
    return web.Response(body=body, status=status, content_type="application/json")


async def read_body(request: web.Request) -> Json:
    """A JSON object, or a form whose bracketed names (`a[b][0]`) become nested objects."""
    if request.content_type == "application/json":
        return msgspec.json.decode(await request.read() or b"{}", type=Json)
    body: Json = {}
    for name, value in await _form_fields(request):
        *parents, leaf = re.findall(r"[^\[\]]+", name) or [name]
        branch = body
        for parent in parents:
            branch = branch.setdefault(parent, {})
            if not isinstance(branch, dict):
                raise ValueError(f"{name} clashes with another field")
        if not isinstance(value, str):
            raise ValueError(f"{name} must be text")
        branch[leaf] = value
    return body


async def _form_fields(request: web.Request) -> Iterable[tuple[str, object]]:
    if request.content_type != "multipart/form-data":
        return (await request.post()).items()
    # aiohttp's own parser takes several times as long as all the rest of an order.
    data = await request.read()
    _, options = multipart.parse_options_header(request.headers["Content-Type"])
    limits = dict.fromkeys(("part_limit", "spool_limit", "memory_limit"), len(data) + 1)
    parts = multipart.MultipartParser(io.BytesIO(data), options.get("boundary", ""), **limits)
    return [(part.name, part.raw if part.filename else part.value) for part in parts]


def timestamp(moment: datetime | None = None) -> str:
    """ISO 8601 in UTC with milliseconds, so that text order is time order. Default: now."""
    moment = moment or datetime.now(UTC)
    in_utc = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    return in_utc.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def read_timestamp(text: str, name: str) -> str:
    try:
        return timestamp(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        raise msgspec.ValidationError(f"{name} is not a date and time") from None


def merge(document: Json, changes: Json) -> None:
    """Objects merge, also into a list's entry by its index; anything else replaces."""
    for name, change in changes.items():
        present = document.get(name)
        if isinstance(change, dict) and isinstance(present, dict):
            merge(present, change)
        elif isinstance(change, dict) and isinstance(present, list):
            entries = {str(index): entry for index, entry in enumerate(present)}
            merge(entries, change)
            document[name] = list(entries.values())
        else:
            document[name] = change
