"""What a page's handler is given, and what it gives back."""

from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import quote, urlencode

from gateway.bootstrap import Gateway
from gateway.web.console.sessions import Session
from schemas.reading import read

T = TypeVar("T")


@dataclass
class Visit:
    gateway: Gateway
    session: Session
    path: Mapping[str, str]
    # The form of a POST, or the query of a GET, without its blank fields.
    fields: dict[str, str] = field(default_factory=dict)
    # The name of the signed-in client.
    operator: str = ""

    def read(self, into: type[T]) -> T:
        return read(self.fields, into)


@dataclass
class Screen:
    template: str
    values: dict[str, Any]
    status: int = 200
    # The origins that this page may load pictures from.
    picture_origins: Collection[str] = ()


@dataclass
class Redirect:
    # From `address`.
    to: str


Handler = Callable[[Visit], Awaitable[Screen | Redirect]]


@dataclass(frozen=True)
class Page:
    method: str
    path: str
    handler: Handler
    public: bool


class Pages(list[Page]):
    """The pages of one section. Call it to declare one."""

    def __call__(
        self, method: str, path: str, *, public: bool = False
    ) -> Callable[[Handler], Handler]:
        def declare(handler: Handler) -> Handler:
            self.append(Page(method, path, handler, public))
            return handler

        return declare


def address(*segments: str, **query: object) -> str:
    """What follows /console in a page's address."""
    path = "".join(f"/{quote(segment, safe='')}" for segment in segments)
    given = {name: value for name, value in query.items() if value}
    return f"{path}?{urlencode(given)}" if given else path
