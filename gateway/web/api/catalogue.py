"""Browsing a programme's catalogue."""

from dataclasses import replace
from typing import Any

import msgspec
from litestar import Controller, Response, get, post
from litestar.di import NamedDependency
from litestar.params import FromPath
from litestar.status_codes import HTTP_202_ACCEPTED

from gateway.catalogue import CatalogueService
from gateway.catalogue.page_cache import CachedPage
from gateway.catalogue.view import category_key, region_key
from gateway.config import Scope
from gateway.lib.errors import NotFound
from gateway.web.api.catalogue_reads import answer, headers_of, prefers_gzip
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_programme, requires_scope
from gateway.web.api.request import ApiRequest
from gateway.web.dependencies import current_store
from schemas.catalogue import (
    CatalogueStatus,
    CategoryCount,
    CountryCount,
    CountryQuery,
    CurrencyCount,
    Product,
    ProductPage,
    ProductQuery,
    ProductVariant,
    ProviderRegion,
)
from schemas.cursors import page_of
from schemas.pages import Page, PageQuery

_READ = Contract(
    statuses={
        200: "X-Catalogue-Age gives the seconds since the oldest catalogue was fetched.",
        304: "Unchanged since that ETag.",
    },
    errors={503: "A catalogue that the answer needs has not loaded yet."},
    headers={
        "If-None-Match": "The ETag of an earlier answer.",
        "Accept-Encoding": "With `gzip`, the answer is compressed.",
    },
)


class RefreshQuery(msgspec.Struct, frozen=True):
    accept_empty: bool = False


class CatalogueController(Controller):
    """The routes that read one programme's products, categories, countries and currencies."""

    path = "/programmes/{programme:str}"
    tags = ("Catalogue",)
    guards = (requires_scope(Scope.CATALOGUE_READ), requires_programme)

    # ProductPageMiddleware answers most of these first. Change the two together.
    @get(
        "/products",
        operation_id="list_products",
        contract=replace(_READ, raw_query=ProductQuery),
    )
    async def list_products(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        catalogues: NamedDependency[CatalogueService],
    ) -> Response[ProductPage]:
        """Search and filter the products of all the programme's providers.

        `search` forgives typos and puts the best match first. `q` is exact: each term starts a
        word. With `country`, each variant has the `total` and `points` of a quote for one unit.
        `category`, `brand`, `kind`, `delivery` and `provider` may be repeated, meaning any of
        them, and `facets` counts their values. A cursor stays valid when the catalogue is
        refreshed.
        """
        gzip = prefers_gzip(headers_of(request.scope))
        page = catalogues.page(programme, request.scope["query_string"], gzip=gzip)
        return _response(request, catalogues, page)

    @get("/products/{product_id:str}", operation_id="get_product", contract=_READ)
    async def get_product(
        self,
        request: ApiRequest,
        product_id: FromPath[str],
        params: NamedDependency[CountryQuery],
        catalogues: NamedDependency[CatalogueService],
    ) -> Response[Product]:
        """Read one product, with its attributes. With `country`, each variant has its total."""
        view = catalogues.view(request.programme_settings)
        product = view.encoded_product(product_id, params.country)
        if product is None:
            raise NotFound("product")
        return _response(request, catalogues, product)

    @get("/variants/{variant_id:str}", operation_id="get_variant", contract=_READ)
    async def get_variant(
        self,
        request: ApiRequest,
        variant_id: FromPath[str],
        params: NamedDependency[CountryQuery],
        catalogues: NamedDependency[CatalogueService],
    ) -> Response[ProductVariant]:
        """Read one variant, with its product. With `country`, it has its total there."""
        view = catalogues.view(request.programme_settings)
        variant = view.product_variant(variant_id, params.country)
        if variant is None:
            raise NotFound("variant")
        return _response(request, catalogues, msgspec.json.encode(variant))

    @get("/categories", operation_id="list_categories", contract=_READ)
    async def list_categories(
        self,
        request: ApiRequest,
        params: NamedDependency[PageQuery],
        catalogues: NamedDependency[CatalogueService],
    ) -> Response[Page[CategoryCount]]:
        """List the categories that hold products. `parent_id` joins them into a tree."""
        view = catalogues.view(request.programme_settings)
        page = page_of("categories", view.categories, category_key, params)
        return _response(request, catalogues, msgspec.json.encode(page))

    @get("/countries", operation_id="list_countries", contract=_READ)
    async def list_countries(
        self,
        request: ApiRequest,
        params: NamedDependency[PageQuery],
        catalogues: NamedDependency[CatalogueService],
    ) -> Response[Page[CountryCount]]:
        """List the countries that products go to."""
        view = catalogues.view(request.programme_settings)
        page = page_of("countries", view.countries, lambda each: each.code.encode(), params)
        return _response(request, catalogues, msgspec.json.encode(page))

    @get("/regions", operation_id="list_regions", contract=_READ)
    async def list_regions(
        self,
        request: ApiRequest,
        params: NamedDependency[PageQuery],
        catalogues: NamedDependency[CatalogueService],
    ) -> Response[Page[ProviderRegion]]:
        """List the providers' groupings of countries."""
        view = catalogues.view(request.programme_settings)
        page = page_of("regions", view.regions, region_key, params)
        return _response(request, catalogues, msgspec.json.encode(page))

    @get("/currencies", operation_id="list_currencies", contract=_READ)
    async def list_currencies(
        self,
        request: ApiRequest,
        params: NamedDependency[PageQuery],
        catalogues: NamedDependency[CatalogueService],
    ) -> Response[Page[CurrencyCount]]:
        """List the currencies that providers price in, with the programme's rate for each."""
        view = catalogues.view(request.programme_settings)
        page = page_of("currencies", view.currencies, lambda each: each.code.encode(), params)
        return _response(request, catalogues, msgspec.json.encode(page))


class CatalogueAdminController(Controller):
    """The operator's route for refreshing a connection's catalogue."""

    path = "/admin/connections/{connection:str}"
    tags = ("Catalogue",)
    guards = (requires_scope(Scope.ADMIN),)

    @post(
        "/refresh",
        operation_id="refresh_catalogue",
        status_code=HTTP_202_ACCEPTED,
        contract=Contract(
            statuses={202: "A full refresh is due. The body is the catalogue as it stands."}
        ),
    )
    async def refresh_catalogue(
        self,
        connection: FromPath[str],
        params: NamedDependency[RefreshQuery],
        catalogues: NamedDependency[CatalogueService],
    ) -> CatalogueStatus:
        """Fetch a connection's catalogue again, in the background.

        A catalogue that comes back empty replaces the last good one only with `accept_empty`.
        """
        await catalogues.request_refresh(connection, accept_empty=params.accept_empty)
        return (await catalogues.status())[connection]


def _response(
    request: ApiRequest, catalogues: CatalogueService, page: CachedPage | bytes
) -> Response[Any]:
    asked = headers_of(request.scope)
    if isinstance(page, bytes):  # a page of products is ready, and in today's names already
        body = current_store(request.app).names.to_current.json(page)
        page = CachedPage.of(body, gzip=prefers_gzip(asked))
    status, headers, body = answer(page, catalogues.age(request.programme_settings), asked)
    named = {name.decode(): value.decode() for name, value in headers}
    return Response(body or None, status_code=status, headers=named)
