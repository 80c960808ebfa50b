"""Invented goods, which each provider shows in its own format."""

from collections.abc import Iterator
from decimal import Decimal
from random import Random
from typing import NamedTuple


class Goods(NamedTuple):
    name: str
    brand: str
    category: str
    price: Decimal
    countries: tuple[str, ...]
    description: str


COUNTRIES = ("GB", "IE", "FR", "DE", "ES", "US", "CA")

_NOUNS = {
    "Audio": "Headphones Speaker Radio Turntable Earbuds Soundbar",
    "Kitchen": "Cafetière Kettle Skillet Teapot Grinder Casserole",
    "Home": "Lamp Throw Candle Vase Clock Cushion",
    "Outdoors": "Rucksack Tent Flask Lantern Hammock Binoculars",
    "Accessories": "Watch Wallet Scarf Pendant Umbrella Satchel",
    "Food & Drink": "Hamper Truffles Pralinés Coffee Preserves Biscuits",
}
_STYLES = "Classic Compact Deluxe Everyday Heritage Nordic Rustic Élégant Travel Urban Coastal"
_FINISHES = "Amber Bamboo Cobalt Copper Crème Graphite Ivory Linen Olive Slate Walnut"
_BRAND_STARTS = "Alder Bright Cinder Fjäll Harrow Lumé Marl North Quill Tarn"
_BRAND_ENDS = "wick field haus mere stone works"


def goods_table(table: str) -> list[Goods]:
    """One product a line: name | brand | category | price | countries | description."""
    rows = ([cell.strip() for cell in line.split("|")] for line in table.strip().splitlines())
    return [
        Goods(name, brand, category, Decimal(price), tuple(countries.split()), description)
        for name, brand, category, price, countries, description in rows
    ]


def synthetic_goods(count: int, seed: int) -> Iterator[Goods]:
    rng = Random(seed)
    kinds = [(category, noun) for category, nouns in _NOUNS.items() for noun in nouns.split()]
    brands = [start + end for start in _BRAND_STARTS.split() for end in _BRAND_ENDS.split()]
    styles, finishes = _STYLES.split(), _FINISHES.split()
    for _ in range(count):
        category, noun = rng.choice(kinds)
        brand, style, finish = rng.choice(brands), rng.choice(styles), rng.choice(finishes)
        yield Goods(
            name=f"{brand} {style} {finish} {noun} {rng.randrange(100, 1000)}",
            brand=brand,
            category=category,
            price=Decimal(int(500 * 100 ** rng.random())) / 100,
            countries=tuple(rng.sample(COUNTRIES, rng.randint(1, 4))),
            description=f"{style} {noun.lower()} in {finish.lower()}, made by {brand}.",
        )
