"""The rule `name`, warnings about rules, and a programme's own categories."""

import pytest
from structlog.testing import capture_logs

from gateway.catalogue import View
from gateway.config import ConfigError, ProgrammeSettings, read_config
from schemas.catalogue import Category, ProductQuery
from schemas.reading import read
from tests.catalogue.shop import listing, tables
from tests.catalogue.test_index import answer, built

P = "/v1/programmes/staff"
NAMES = [
    "Sloe Gin",
    "Ginger Tea",
    "Red Letter Day",
    "Letter Opener, Red",
    "M&amp;S Café",
    "ギフト券",
]
TREE = {
    "food": {"name": "Food & Drink", "match": [{"category": "Eating"}, {"name": "gin"}]},
    "spirits": {"name": "Strong Liquors", "parent": "food", "match": [{"name": "gin"}]},
    "sale": {"name": "Bargains", "match": [{"sku": "tea"}, {"provider": "b", "name": "pie"}]},
    "days": {"name": "Days Out", "match": [{"kind": "experience"}]},
}


def programme(**settings):
    return read({"providers": ["a", "b"]} | settings, ProgrammeSettings)


@pytest.fixture(scope="module")
async def named():
    unbranded = [
        listing(f"{n}", name=x, description="Gin, red letter") for n, x in enumerate(NAMES)
    ]
    branded = [listing("pot", provider="b", brand="Sloe")]
    return {"a": await built("a", unbranded), "b": await built("b", branded)}


@pytest.mark.parametrize(
    ("phrase", "matches"),
    [
        ("GIN", ["Sloe Gin"]),
        ("red letter", ["Red Letter Day"]),
        ("opener red", ["Letter Opener, Red"]),
        ("m and s cafe", ["M&S Café"]),
        ("M&amp;S", ["M&S Café"]),
        ("ギフト", ["ギフト券"]),
        *((near, []) for near in ("gins", "ging", "sloegin", "red day", "!!!", "フギ")),
    ],
)
def test_a_name_rule_matches_whole_words_in_order_and_nothing_inexact(named, phrase, matches):
    view = View(programme(include=[{"name": phrase}]), named, now=0)
    assert [product.name for product in view.products()] == matches


def test_a_rule_that_does_less_than_it_seems_to_is_named(named):
    rules = {
        "include": [{"kind": "voucher"}, {"provider": "a", "sku": "pot"}],
        "exclude": [{"brand": "Sloe"}, {"category": "days"}],
        "categories": {"days": TREE["days"]},
    }
    assert View(programme(**rules), named, now=0).rule_warnings == [
        'include[1] { provider = "a", sku = "pot" } matches no product',
        'exclude[0] { brand = "Sloe" } misses products that have no brand but are named so '
        '(1 at a): add { name = "Sloe" }',
        """exclude[1] { category = "days" } matches no product; """
        "`category` means a provider's, and not the programme's own",
        'categories.days.match[0] { kind = "experience" } matches no product',
    ]
    mended = programme(exclude=[{"brand": "Sloe"}, {"name": "Sloe"}])
    assert View(mended, named, now=0).rule_warnings == []
    assert View(programme(exclude=[{"sku": "pot"}]), {"a": named["a"]}, now=0).rule_warnings == []


async def test_the_log_names_a_rule_once_when_a_refresh_leaves_it_idle(shops, serve):
    shops["a"].listings = [listing("gin"), listing("tea")]
    gateway, _ = await serve(programme={"exclude": [{"name": "gin"}]})
    with capture_logs() as logged:
        for price in (1, 2):
            shops["a"].listings = [listing("tea", price)]
            await gateway.catalogues.refresh("a")
    assert [(x["programme"], x["detail"]) for x in logged if x["event"] == "rule_ineffective"] == [
        ("staff", 'exclude[0] { name = "gin" } matches no product')
    ]


def stock(provider):
    eating = {"provider": provider, "categories": [Category(f"{provider}1", "Eating")]}
    if provider == "b":
        return [listing("pie", **eating), listing("map", provider="b", description="Liquors")]
    tricky = ',"categories":[],"countries":'
    return [listing("gin", "5", "6", description=tricky, **eating), listing("tea", **eating)]


@pytest.fixture(scope="module")
async def filed():
    catalogues = {name: await built(name, stock(name)) for name in "ab"}
    return View(programme(categories=TREE), catalogues, now=0)


def test_the_programmes_categories_stand_in_for_the_providers(filed):
    assert [(x.id, x.parent_id, x.provider, x.products) for x in filed.categories] == [
        ("sale", None, None, 2),
        ("food", None, None, 3),
        ("spirits", "food", None, 1),
    ]
    for country in (None, "GB"):
        page = answer(filed, ProductQuery(country=country))
        assert {x.name: [category.id for category in x.categories] for x in page.data} == {
            "gin": ["spirits"],
            "map": [],
            "pie": ["food", "sale"],
            "tea": ["food", "sale"],
        }


@pytest.mark.parametrize(
    ("query", "names"),
    [
        ({"category": "food"}, ["gin", "pie", "tea"]),
        ({"category": "food & drink"}, ["gin", "pie", "tea"]),
        ({"category": ["spirits", "days"]}, ["gin"]),
        ({"category": "Eating"}, []),
        ({"search": "liquors"}, ["gin", "map"]),
        ({"search": "strongliquor"}, ["gin"]),
        ({"search": "drin"}, ["gin", "pie", "tea"]),
        ({"search": "bargians"}, ["pie", "tea"]),
        ({"search": "bargain tea"}, ["tea"]),
    ],
)
def test_filters_and_search_read_the_programmes_categories(filed, query, names):
    assert [each.name for each in answer(filed, read(query, ProductQuery)).data] == names


def test_a_category_is_one_facet_value_across_providers(filed):
    page = answer(filed, read({"category": "spirits", "facets": "category"}, ProductQuery))
    assert [(x.value, x.name, x.count) for x in page.facets["category"]] == [
        ("food", "Food & Drink", 3),
        ("sale", "Bargains", 2),
        ("spirits", "Strong Liquors", 1),
    ]


async def test_a_reward_has_its_own_image_and_category_or_else_its_products(shops, serve):
    shops["a"].listings = [listing("gin", images=["https://example.com/gin.png"])]
    plain = {"name": "Treat", "routes": [{"provider": "a", "sku": x} for x in ("gone", "gin")]}
    own = plain | {"image": "https://example.com/own.png", "category": "days"}
    categories = {id: TREE[id] for id in ("food", "spirits", "days")}
    _, client = await serve(programme={"categories": categories, "rewards": {"a": own, "b": plain}})
    rewards = (await client.get(f"{P}/rewards")).json()["data"]
    assert [(each["image"], each["category"]) for each in rewards] == [
        (own["image"], {"id": "days", "name": "Days Out", "parent_id": None}),
        (
            "https://example.com/gin.png",
            {"id": "spirits", "name": "Strong Liquors", "parent_id": "food"},
        ),
    ]
    listed = (await client.get(f"{P}/categories")).json()["data"]
    assert {each["id"]: each["products"] for each in listed} == {"days": 0, "food": 1, "spirits": 1}


def under(**parents):
    return {"categories": {id: {"name": id, "parent": parent} for id, parent in parents.items()}}


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (under(a="b", b="c", c="b"), "categories.b.parent: makes a loop, b -> c -> b"),
        (under(a="a"), "categories.a.parent: makes a loop, a -> a"),
        (under(food=None, wine="fod"), r"categories.wine.parent: .*\[categories.fod\].*mean food"),
        (under(food=None, Food=None), "categories.Food: differs from food only in case"),
        ({"categories": {"sale": TREE["sale"]}}, "categories.sale.match: b is not among"),
        (
            {
                "rewards": {
                    "r": {"name": "R", "category": "x", "routes": [{"provider": "a", "sku": "1"}]}
                }
            },
            "rewards.r.category: the programme has no",
        ),
    ],
)
def test_a_mistake_in_the_tree_is_named_once(shops, settings, said):
    with pytest.raises(ConfigError, match=f"programmes.staff.{said}") as raised:
        read_config(tables(programme=settings))
    assert str(raised.value).count("programmes.staff") == 1
