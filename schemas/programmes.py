"""Programmes, their named rewards and their connections, as callers and operators see them."""

from datetime import datetime
from decimal import Decimal

import msgspec
from msgspec import UNSET, UnsetType

from schemas.catalogue import (
    CatalogueStatus,
    Category,
    FacetCount,
    ProductQuery,
    Requirement,
    ValueRange,
)
from schemas.features import Feature
from schemas.handover import HandoverMode
from schemas.money import Money
from schemas.text import Label, Paragraph


class ProgrammeProvider(msgspec.Struct):
    name: str
    kind: str
    features: list[Feature]


class Programme(msgspec.Struct, kw_only=True):
    """A programme that the key may use.

    `features` are those that every one of its providers has.
    """

    id: str
    currency: str | None
    points: Decimal | None
    features: list[Feature]
    providers: list[ProgrammeProvider]
    time_zone: str = "UTC"


class Reward(msgspec.Struct, kw_only=True):
    """A named reward, whose id stays the same whichever provider supplies it.

    Order it as `{"reward": id}`. No `countries` means anywhere, if it is available.

    `requires` and `minimum_age` cover every available route, so that none is ruled out. Given a
    `country`, `total`, `points` and `estimate` are those of a quote for one. `total` is null where
    there is no such quote. `handover` is the setting that applies to it, if there is one.

    With a `price`, that is the total of one unit on every route. With a `value_range`, an order
    must give a `value`, and `total` is for the least value that can be supplied.
    """

    id: str
    name: str
    description: str | None
    available: bool
    needs_code: bool
    countries: list[str]
    requires: list[Requirement]
    minimum_age: int | None
    image: str | None = None
    category: Category | None = None
    total: Money | UnsetType | None = UNSET
    points: int | UnsetType | None = UNSET
    estimate: bool | UnsetType = UNSET
    handover: HandoverMode | UnsetType = UNSET
    price: Money | UnsetType = UNSET
    value_range: ValueRange | UnsetType = UNSET


class RewardPage(msgspec.Struct):
    """A page of named rewards.

    A search also has `total`, which counts the matches on all pages, and any `facets` asked for.
    """

    data: list[Reward]
    next_cursor: str | None = None
    total: int | UnsetType = UNSET
    facets: dict[str, list[FacetCount]] | UnsetType = UNSET


class RewardQuery(ProductQuery, frozen=True, kw_only=True):
    """The filters and order of a list of named rewards, which are those of products."""

    def __post_init__(self) -> None:
        sort = self.sort
        super().__post_init__()
        # `is_search` must know whether the caller asked for an order.
        msgspec.structs.force_setattr(self, "sort", sort)

    @property
    def is_search(self) -> bool:
        """False for the plain list, which has every reward, in order of id."""
        return self != RewardQuery(limit=self.limit, cursor=self.cursor, country=self.country)


class Pause(msgspec.Struct, frozen=True):
    """Who stopped sending to a connection, and why."""

    by: str
    reason: str
    at: datetime


class PauseRequest(msgspec.Struct, frozen=True, kw_only=True):
    reason: Paragraph
    by: Label | None = None


class ConnectionHealth(msgspec.Struct, kw_only=True):
    """The state of one connection to a provider. The counts are of open fulfilments.

    `breaker_open` is for writes on any gateway, or for reads in the process that answered.
    """

    name: str
    kind: str
    paused: Pause | None
    breaker_open: bool
    queued: int
    unconfirmed: int
    placed: int
    oldest_queued_at: datetime | None
    oldest_unconfirmed_at: datetime | None
    catalogue: CatalogueStatus
    out_of_funds_since: datetime | None = None
    held: int = 0
