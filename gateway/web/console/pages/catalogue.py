"""A programme's catalogue, as its callers see it."""

import re

import msgspec
from msgspec.structs import replace

from gateway.lib.errors import ApiError, NotFound
from gateway.web.console.visits import Pages, Screen, Visit
from gateway.web.problems import problem_for
from schemas.catalogue import Delivery, Kind, Product, ProductPage, ProductQuery
from schemas.reading import Invalid

PAGE_SIZE = 24

# A provider's text goes into the security policy only if it is plainly a host and a port.
_ORIGIN = re.compile(r"https?://[a-z0-9-]+(\.[a-z0-9-]+)*(:[0-9]+)?(?=/)", re.IGNORECASE | re.ASCII)

pages = Pages()


@pages("GET", "/catalogue")
async def list_products(visit: Visit) -> Screen:
    config, catalogues = visit.gateway.config, visit.gateway.catalogues
    if not config.programmes:
        return Screen("catalogue.html", {"programme": None})
    programme = visit.fields.pop("programme", next(iter(config.programmes)))
    settings = config.programme(programme)
    page, problem, status = ProductPage([], None, 0), None, 200
    categories, countries = [], []
    try:
        view = catalogues.view(settings)
        categories = sorted({category.name for category in view.categories})
        countries = sorted((country.name, country.code) for country in view.countries)
        body, *_ = catalogues.page(programme, replace(visit.read(ProductQuery), limit=PAGE_SIZE))
        page = msgspec.json.decode(body, type=ProductPage)
    except (Invalid, ApiError) as error:
        refusal = problem_for(error)
        problem, status = refusal.body, refusal.status
    pictures = _pictures(page.data)
    values = {
        "programme": programme,
        "providers": settings.providers,
        "categories": categories,
        "countries": countries,
        "kinds": list(Kind),
        "deliveries": list(Delivery),
        "filters": {name: value for name, value in visit.fields.items() if name != "cursor"},
        "page": page,
        "pictures": {id: match.string for id, match in pictures.items()},
        "problem": problem,
    }
    return Screen("catalogue.html", values, status, {match[0] for match in pictures.values()})


@pages("GET", "/catalogue/{programme}/{product_id}")
async def show_product(visit: Visit) -> Screen:
    gateway, programme = visit.gateway, visit.path["programme"]
    view = gateway.catalogues.view(gateway.config.programme(programme))
    if (body := view.encoded_product(visit.path["product_id"])) is None:
        raise NotFound("product")
    product = msgspec.json.decode(body, type=Product)
    picture = _pictures([product]).get(product.id)
    values = {"programme": programme, "product": product, "picture": picture and picture.string}
    return Screen("product.html", values, picture_origins=[picture[0]] if picture else [])


def _pictures(products: list[Product]) -> dict[str, re.Match[str]]:
    """Each product's first picture: the match is its origin, and the match's string its URL."""
    firsts = ((each.id, _ORIGIN.match(each.images[0])) for each in products if each.images)
    return {id: match for id, match in firsts if match}
