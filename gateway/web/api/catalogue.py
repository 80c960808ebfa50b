"""Browsing a programme's catalogue."""

from collections.abc import Callable
from typing import Any

import msgspec

from gateway.catalogue.chunks import digest
from gateway.catalogue.view import View, category_key, region_key
from gateway.config import Scope
from gateway.lib.errors import NotFound
from gateway.web.api.routes import ADMIN, PROGRAMME, Call, Handler, Routes
from gateway.web.parsing import Unread
from gateway.web.responses import Answer
from schemas.catalogue import (
    CatalogueStatus,
    CategoryCount,
    CountryCount,
    CurrencyCount,
    Product,
    ProductPage,
    ProductQuery,
    ProviderRegion,
)
from schemas.cursors import page_of
from schemas.pages import Page, PageQuery

routes = Routes("Catalogue")


class RefreshQuery(msgspec.Struct, frozen=True):
    accept_empty: bool = False


def _read(path: str) -> Callable[[Handler], Handler]:
    return routes(
        "GET",
        f"{PROGRAMME}/{path}",
        Scope.CATALOGUE_READ,
        statuses={
            200: "X-Catalogue-Age gives the seconds since the oldest catalogue was fetched.",
            304: "Unchanged since that ETag.",
        },
        errors={503: "A catalogue that the answer needs has not loaded yet."},
        headers={"If-None-Match": "The ETag of an earlier answer."},
    )


@_read("products")
async def list_products(call: Call, query: Unread[ProductQuery]) -> Answer[ProductPage]:
    """Search and filter the products of all the programme's providers.

    `q` matches the start of words, whatever their case and accents. A cursor stays valid when the
    catalogue is refreshed.
    """
    return _answer(call, *call.gateway.catalogues.page(call.programme, query))


@_read("products/{product_id}")
async def get_product(call: Call, product_id: str) -> Answer[Product]:
    """Read one product, with its variants."""
    body = _view(call).encoded_product(product_id)
    if body is None:
        raise NotFound("product")
    return _answer(call, body)


@_read("categories")
async def list_categories(call: Call, query: PageQuery) -> Answer[Page[CategoryCount]]:
    """List the categories that hold products. `parent_id` joins them into a tree."""
    page = page_of("categories", _view(call).categories, category_key, query)
    return _answer(call, msgspec.json.encode(page))


@_read("countries")
async def list_countries(call: Call, query: PageQuery) -> Answer[Page[CountryCount]]:
    """List the countries that products go to."""
    page = page_of("countries", _view(call).countries, lambda each: each.code.encode(), query)
    return _answer(call, msgspec.json.encode(page))


@_read("regions")
async def list_regions(call: Call, query: PageQuery) -> Answer[Page[ProviderRegion]]:
    """List the providers' groupings of countries."""
    page = page_of("regions", _view(call).regions, region_key, query)
    return _answer(call, msgspec.json.encode(page))


@_read("currencies")
async def list_currencies(call: Call, query: PageQuery) -> Answer[Page[CurrencyCount]]:
    """List the currencies that providers price in, with the programme's rate for each."""
    page = page_of("currencies", _view(call).currencies, lambda each: each.code.encode(), query)
    return _answer(call, msgspec.json.encode(page))


@routes(
    "POST",
    f"{ADMIN}/connections/{{connection}}/refresh",
    Scope.ADMIN,
    statuses={202: "A full refresh is due. The body is the catalogue as it stands."},
)
async def refresh_catalogue(
    call: Call, connection: str, query: RefreshQuery
) -> Answer[CatalogueStatus]:
    """Fetch a connection's catalogue again, in the background.

    A catalogue that comes back empty replaces the last good one only with `accept_empty`.
    """
    catalogues = call.gateway.catalogues
    await catalogues.request_refresh(connection, accept_empty=query.accept_empty)
    return Answer((await catalogues.status())[connection], status=202)


def _view(call: Call) -> View:
    return call.gateway.catalogues.view(call.settings)


def _answer(call: Call, body: bytes, etag: str | None = None) -> Answer[Any]:
    etag = etag or f'"{digest(body)}"'
    headers = {
        "ETag": etag,
        "Cache-Control": "private, no-cache",
        "X-Catalogue-Age": str(call.gateway.catalogues.age(call.settings)),
    }
    known = call.headers.get("if-none-match", "")
    if etag in known or known.strip() == "*":
        return Answer(None, status=304, headers=headers)
    return Answer(body, headers=headers)
