"""Small parts of building a call and of judging its reply."""

import asyncio
from base64 import b64encode
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, TypeVar
from urllib.parse import quote

from providers.decoding import UNREADABLE, parse
from providers.errors import ProviderError, Refused
from providers.http import Reply
from providers.refusals import speaks_of_duplicate

T = TypeVar("T")
R = TypeVar("R")

READS_AT_ONCE = 5


def segment(value: object) -> str:
    """A value as one segment of a path.

    Clients and proxies resolve "." and ".." even when escaped, so those can name nothing.
    """
    if str(value) in ("", ".", ".."):
        raise Refused("not_found")
    return quote(str(value), safe="")


def basic_auth(user: str, password: str) -> dict[str, str]:
    return {"Authorization": f"Basic {b64encode(f'{user}:{password}'.encode()).decode()}"}


def given(**fields: Any) -> dict[str, Any]:
    """The fields that have a value."""
    return {name: value for name, value in fields.items() if value is not None}


def json_or_none(reply: Reply) -> Any:
    try:
        return parse(reply.body)
    except UNREADABLE:
        return None


def unexpected(
    reply: Reply, said: str | None = None, *, vendor_code: str | None = None
) -> ProviderError:
    """For a reply that proves nothing: a read has failed, and a write's outcome is unknown.

    Take `said` and `vendor_code` only from the vendor's own error format, never from a page that a
    proxy could have written: an operator's `refusals` are matched against them.
    """
    message = f"the provider answered HTTP {reply.status}"
    error = ProviderError("unexpected_reply", message, said=said)
    error.vendor_code = vendor_code
    return error


def code_for(said: str, phrases: Mapping[str, str]) -> str | None:
    """Our code for the first of `phrases`, which are in lower case, that the provider used.

    A complaint of a duplicate is no refusal: it would mean that the thing has been done.
    """
    text = " ".join(said.lower().replace("’", "'").split())
    if speaks_of_duplicate(text):
        return None
    return next((code for phrase, code in phrases.items() if phrase in text), None)


class if_found:
    """Suppresses the provider's own "no such thing", and nothing else."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        return isinstance(error, Refused) and error.code == "not_found"


async def read_each(read: Callable[[T], Awaitable[R]], keys: Iterable[T]) -> list[R]:
    """Makes several reads, a few at a time. The first failure ends them all."""
    slots = asyncio.Semaphore(READS_AT_ONCE)

    async def read_in_slot(key: T) -> R:
        async with slots:
            return await read(key)

    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(read_in_slot(key)) for key in keys]
    except ExceptionGroup as failures:
        first = failures.exceptions[0]
        raise first from first.__cause__
    return [task.result() for task in tasks]
