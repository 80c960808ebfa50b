"""Typed settings, written out in RewardOps' filter language."""

from itertools import product
from math import prod

import msgspec

from schemas.money import WrittenMoney
from schemas.text import Label

MAX_QUERIES = 100


class ItemFilter(msgspec.Struct, frozen=True, kw_only=True):
    """Which items to fetch.

    An item must meet every key that is given, and any one value of each.
    """

    ids: list[int] = []
    brands: list[Label] = []
    artists: list[Label] = []
    exclude_brands: list[Label] = []
    categories: list[Label] = []
    custom_categories: list[Label] = []
    subcategories: bool = True
    filter_labels: list[Label] = []
    pricing_labels: list[Label] = []
    properties: dict[Label, Label] = {}
    custom_properties: dict[Label, Label] = {}
    min_price: WrittenMoney | None = None
    max_price: WrittenMoney | None = None
    min_sale_price: WrittenMoney | None = None
    max_sale_price: WrittenMoney | None = None

    def __post_init__(self) -> None:
        groups = self._alternatives()
        if len(groups) > 1 and prod(map(len, groups)) > MAX_QUERIES:
            raise ValueError(f"has over {MAX_QUERIES} combinations of values; list fewer")

    def queries(self) -> list[str]:
        """Together they select the items. An empty one selects everything.

        The language has no brackets and no stated precedence, so no query mixes AND with OR.
        """
        groups = self._alternatives()
        if len(groups) == 1:
            return ["|".join(groups[0])]
        return ["&".join(terms) for terms in product(*groups)]

    def _alternatives(self) -> list[list[str]]:
        subtree = str(self.subcategories).lower()
        bounds = {
            "REGULAR_PRICE>=": self.min_price,
            "REGULAR_PRICE<=": self.max_price,
            "SALE_PRICE>=": self.min_sale_price,
            "SALE_PRICE<=": self.max_sale_price,
        }
        properties = {"PROPERTY": self.properties, "CPROPERTY": self.custom_properties}
        groups = [
            [f"ID=={each}" for each in self.ids],
            [f"LABEL(Brand)=={_quoted(each)}" for each in self.brands],
            [f"LABEL(Artist)=={_quoted(each)}" for each in self.artists],
            [f"CATEGORY({_quoted(each)})=={subtree}" for each in self.categories],
            [f"CCATEGORY({_quoted(each)})=={subtree}" for each in self.custom_categories],
            [f"CLABEL(Filter)=={_quoted(each)}" for each in self.filter_labels],
            [f"CLABEL(Pricing)=={_quoted(each)}" for each in self.pricing_labels],
            *([f"LABEL(Brand)!={_quoted(each)}"] for each in self.exclude_brands),
            *(
                [f"{kind}({_quoted(key)})=={_quoted(value)}"]
                for kind, wanted in properties.items()
                for key, value in wanted.items()
            ),
            *([f"{test}{bound.minor_units}"] for test, bound in bounds.items() if bound),
        ]
        return [group for group in groups if group]


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
