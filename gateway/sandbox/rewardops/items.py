"""RewardOps' item endpoints."""

from collections.abc import Callable
from typing import Any

from msgspec import structs

from gateway.sandbox.calls import Call, Json, VendorError, timestamp
from gateway.sandbox.provider import read
from gateway.sandbox.rewardops import catalogue
from gateway.sandbox.rewardops.filters import Test, in_category, in_custom_category, parse_filter
from gateway.sandbox.rewardops.replies import Paging, ok, paged
from gateway.sandbox.rewardops.switches import as_published

_DETAILS = ("description", "specifications", "notes", "properties", "variant_properties")
_SORT_KEYS: dict[str, Callable[[Json], Any]] = {
    "name": lambda item: item["name"],
    "sale_price": lambda item: catalogue.listed_price(item["supplier_items"][0], "sale_price")[1],
    "created_date": lambda item: item["id"],
}


class _Query(Paging, frozen=True, kw_only=True):
    segment_id: int | None = None
    accept_language: str = "en-US"
    filter: str = ""
    q: str = ""
    sort_by: str = ""
    sort_order: str = "ascending"
    category_code: str = ""
    category_subtree: bool = False
    filter_category_code: str = ""

    @property
    def french(self) -> bool:
        return self.accept_language.lower().startswith("fr")


class ItemEndpoints:
    """The simulated RewardOps' catalogue: listing, filtering and reading items."""

    def __init__(self, items: dict[str, Json], switches: Callable[[], frozenset[str]]) -> None:
        self._items = items
        self._switches = switches
        self._changed_at: dict[str, str] = {}
        self._by_token: dict[str, Json] = {}
        # Paging through a large catalogue asks the same question again and again.
        self._latest: tuple[_Query, list[Json]] | None = None

    def note_change(self, item: Json) -> None:
        self._latest = None
        self._changed_at[str(item["id"])] = timestamp()
        for supplier_item in item.get("supplier_items") or ():
            if isinstance(supplier_item, dict):
                self._by_token[supplier_item.get("order_token", "")] = item

    def backdate(self) -> None:
        self._changed_at.clear()

    def find_token(self, token: str) -> tuple[Json, Json]:
        """The item and the supplier item that an order token stands for."""
        item = self._items.get(str(self._by_token.get(token, {}).get("id")), {})
        for supplier_item in item.get("supplier_items") or ():
            if supplier_item.get("order_token") == token:
                return item, supplier_item
        raise VendorError(
            400, "Validation failed for parameter item_order_token: is not recognised"
        )

    def list_items(self, call: Call) -> Json:
        query = structs.replace(read(call.query, _Query), start_date=None, end_date=None)
        return self._page(call, query)

    def list_changed(self, call: Call) -> Json:
        query = structs.replace(read(call.query, _Query), detailed=True)
        if not query.start_date:
            raise VendorError(400, "Validation failed for parameter start_date: is required")
        reply = self._page(call, query)
        reply["parameters"] |= dict(zip(("start_date", "end_date"), query.period(), strict=True))
        return reply

    def get_item(self, call: Call) -> Json:
        query = structs.replace(read(call.query, _Query), detailed=True)
        item = self._items.get(call.path["id"])
        if item is None or not all(test(item) for test in self._tests(query)):
            raise VendorError(404, "No such item")
        return ok(item=self._shown(item, query))

    def _page(self, call: Call, query: _Query) -> Json:
        question = structs.replace(query, page=1)
        if self._latest is None or self._latest[0] != question:
            self._latest = question, self._select(query)
        reply = paged(call, query, "items", self._latest[1], lambda item: self._shown(item, query))
        if call.has_fault("malformed_product") and (page := reply["result"]["items"]):
            page[0] |= {"name": None, "supplier_items": "see website"}
        return reply | {"parameters": {"locale_code": "fr-CA" if query.french else "en-US"}}

    def _select(self, query: _Query) -> list[Json]:
        tests = self._tests(query)
        items = [item for item in self._items.values() if all(test(item) for test in tests)]
        if query.sort_by:
            if query.sort_by.lower() not in _SORT_KEYS:
                raise VendorError(400, "Validation failed for parameter sort_by: is not a sort key")
            descending = query.sort_order.lower() == "descending"
            items.sort(key=_SORT_KEYS[query.sort_by.lower()], reverse=descending)
        return items

    def _tests(self, query: _Query) -> list[Test]:
        tests = [parse_filter(query.filter)] if query.filter else []
        if query.segment_id is not None:
            if not (kinds := catalogue.SEGMENTS.get(query.segment_id)):
                raise VendorError(404, "No such segment")
            tests.append(lambda item: item["type"] in kinds)
        if query.category_code:
            tests.append(in_category(query.category_code, query.category_subtree))
        if query.filter_category_code:
            tests.append(in_custom_category(query.filter_category_code))
        if term := query.q.casefold():
            searched = ("name", "model", "industry_id", "description")
            tests.append(lambda item: any(term in str(item[key]).casefold() for key in searched))
        if query.start_date:
            start, end = query.period()
            changed = self._changed_at
            tests.append(
                lambda item: start <= changed.get(str(item["id"]), catalogue.LISTED_AT) <= end
            )
        return tests

    def _shown(self, item: Json, query: _Query) -> Json:
        if switches := self._switches():
            item = as_published(item, switches)
        shown = {key: value for key, value in item.items() if query.detailed or key not in _DETAILS}
        if query.french and item["id"] in catalogue.FRENCH_NAMES:
            shown["name"] = catalogue.FRENCH_NAMES[item["id"]]
        return shown
