"""A programme's catalogue, as its callers see it."""

import re

import msgspec
from litestar import Controller, get
from litestar.di import NamedDependency
from litestar.params import FromPath
from litestar.response import Template
from msgspec.structs import replace

from gateway.catalogue import CatalogueService
from gateway.config import Config
from gateway.lib.errors import ApiError, NotFound
from gateway.store import Store
from gateway.web.console.forms import Fields
from gateway.web.console.headers import allow_pictures_from
from gateway.web.problems import problem_for
from schemas.catalogue import Delivery, Kind, Product, ProductPage, ProductQuery
from schemas.reading import Invalid, read

PAGE_SIZE = 24

# A provider's text goes into the security policy only if it is plainly a host and a port.
_ORIGIN = re.compile(r"https?://[a-z0-9-]+(\.[a-z0-9-]+)*(:[0-9]+)?(?=/)", re.IGNORECASE | re.ASCII)


class CataloguePageController(Controller):
    """The pages for browsing a programme's products."""

    path = "/catalogue"

    @get()
    async def list_products(
        self,
        config: NamedDependency[Config],
        catalogues: NamedDependency[CatalogueService],
        store: NamedDependency[Store],
        fields: NamedDependency[Fields],
    ) -> Template:
        if not config.programmes:
            return Template("catalogue.html", context={"programme": None, "programmes": []})
        programme = fields.pop("programme", next(iter(config.programmes)))
        settings = config.programme(programme)
        page, problem = ProductPage([], None, 0), None
        categories, countries = [], []
        try:
            view = catalogues.view(settings)
            categories = sorted({category.name for category in view.categories})
            countries = sorted((country.name, country.code) for country in view.countries)
            query = replace(read(fields, ProductQuery), limit=PAGE_SIZE)
            page = msgspec.json.decode(catalogues.page(programme, query).body, type=ProductPage)
        except (Invalid, ApiError) as error:
            problem = problem_for(error)
        pictures = _pictures(page.data)
        return Template(
            "catalogue.html",
            context={
                "programme": programme,
                "programmes": list(config.programmes),
                "providers": settings.providers,
                "categories": categories,
                "countries": countries,
                "kinds": list(Kind),
                "deliveries": list(Delivery),
                "filters": store.names.to_current.fields(
                    {name: value for name, value in fields.items() if name != "cursor"}
                ),
                "cursor": fields.get("cursor"),
                "page": page,
                "pictures": {id: match.string for id, match in pictures.items()},
                "problem": problem,
            },
            headers=allow_pictures_from(match[0] for match in pictures.values()),
            status_code=problem.status if problem else 200,
        )

    @get("/{programme:str}/{product_id:str}")
    async def show_product(
        self,
        programme: FromPath[str],
        product_id: FromPath[str],
        config: NamedDependency[Config],
        catalogues: NamedDependency[CatalogueService],
    ) -> Template:
        encoded = catalogues.view(config.programme(programme)).encoded_product(product_id)
        if encoded is None:
            raise NotFound("product")
        product = msgspec.json.decode(encoded, type=Product)
        picture = _pictures([product]).get(product.id)
        url = picture and picture.string
        return Template(
            "product.html",
            context={"programme": programme, "product": product, "picture": url},
            headers=allow_pictures_from([picture[0]] if picture else []),
        )


def _pictures(products: list[Product]) -> dict[str, re.Match[str]]:
    """Each product's first picture, as a regex match: it matches the origin within the URL."""
    firsts = ((each.id, _ORIGIN.match(each.images[0])) for each in products if each.images)
    return {id: match for id, match in firsts if match}
