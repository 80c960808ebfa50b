"""Different product queries, the same on every run."""

from random import Random
from urllib.parse import urlencode

from benchmarks.rig import PRODUCTS
from benchmarks.stub import SEED
from gateway.sandbox.stock import synthetic_goods


def product_queries(count, products):
    """Each is drawn from a product of the stub's catalogue, so none finds nothing."""
    dice, paths = Random(SEED), {}
    catalogue = list(synthetic_goods(products - 1, SEED))
    while len(paths) < count:
        goods = dice.choice(catalogue)
        words = goods.name.split()[:-1]
        searches = [dice.choice(words), dice.choice(words)[:3], " ".join(dice.sample(words, 2))]
        filters = [
            {"q": dice.choice(searches)},
            {"country": dice.choice(goods.countries)},
            {"category": goods.category},
            {"min_price": int(goods.price / 2), "max_price": int(goods.price * 2)},
            dice.choice([{"available": "true"}, {"kind": "merchandise"}, {"age": 30}]),
        ]
        query = {"limit": 50, "sort": dice.choice(["name", "-name", "price", "-price"])}
        for chosen in dice.sample(filters, dice.randint(1, 3)):
            query |= chosen
        paths[f"{PRODUCTS}?{urlencode(sorted(query.items()))}"] = None
    return list(paths)


def shop_queries(count, products):
    """What a points shop asks: a search, what the member can afford, and every facet.

    The programme is that of `shop_tables`. Four searches in seven need forgiving.
    """
    dice, paths = Random(SEED), {}
    catalogue = list(synthetic_goods(products - 1, SEED))
    while len(paths) < count:
        goods = dice.choice(catalogue)
        brand, style, finish, noun, _ = goods.name.lower().split()
        at = dice.randrange(len(brand))
        searches = [
            dice.choice([brand, noun]),
            f"{dice.choice([brand, style, finish])} {noun}",
            f"{dice.choice([style, finish])} {noun[:3]}",
            brand[:at] + brand[at + 1 :],
            f"{brand[:at]}x{brand[at + 1 :]} {noun}",
            noun.removesuffix("s") if noun.endswith("s") else f"{noun}s",
            f"{noun} please",
        ]
        query = {
            "search": dice.choice(searches),
            "country": dice.choice(goods.countries),
            # Room for tax, delivery and the markup.
            "max_points": int(goods.price * 200) + dice.randrange(3000, 6000),
            "facets": "category,brand,kind,delivery,provider",
            "limit": 50,
        }
        query |= dice.choice([{}, {}, {"category": goods.category}, {"sort": "total"}])
        paths[f"{PRODUCTS}?{urlencode(query)}"] = None
    return list(paths)
