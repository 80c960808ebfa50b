"""The shape of every list, and of every error."""

from typing import Annotated, Generic, TypeVar

import msgspec

from schemas.reading import Fault, Invalid, between
from schemas.text import limited

T = TypeVar("T")

MAX_PAGE_SIZE = 200


class PageQuery(msgspec.Struct, frozen=True, kw_only=True):
    limit: Annotated[int, between(1, MAX_PAGE_SIZE)] = 50
    cursor: Annotated[str, limited(1000)] | None = None


class Page(msgspec.Struct, Generic[T]):
    """One page of a list.

    Pass `next_cursor` back as `cursor` until it is null. A page may be short before then.
    """

    data: list[T]
    next_cursor: str | None = None


def bad_cursor() -> Invalid:
    fix = "must be a next_cursor from this list, with the same query; leave it out to start again"
    return Invalid(Fault("cursor", fix, "invalid_cursor"))


class Problem(msgspec.Struct, kw_only=True, omit_defaults=True):
    """An error, as RFC 9457 describes. Programs should branch on `code`."""

    type: str
    title: str
    status: int
    code: str
    detail: str
    errors: list[Fault] = []
