"""Rewards that a list gives by their display names, and variants that it gives by SKU."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cache, cached_property, partial

from gateway.lib.folding import identity
from gateway.tools.bulk.batch import Batch, every
from gateway.tools.bulk.columns import FIELDS
from gateway.tools.bulk.entries import BatchEntry, RowOutcome
from schemas.catalogue import ProductPage
from schemas.pages import MAX_PAGE_SIZE, Page
from schemas.programmes import Reward
from schemas.reading import Fault

_VARIANT_ID = re.compile(r"var_[a-z2-7]{16}")
_MOST_PAGES = 20

# An item's field, `reward` or `variant`, and its value.
Item = tuple[str, str]


class Names:
    """Turns display names and SKUs into the ids of rewards and variants.

    A name that it cannot find is left as it is, for the gateway to refuse.
    """

    def __init__(self, batch: Batch) -> None:
        self.resolved: dict[str, str] = {}
        # True if the key may not read the catalogue.
        self.forbidden = False
        self._batch = batch
        self._meanings = cache(self._meanings_of)

    def resolve(self, entries: Iterable[BatchEntry]) -> None:
        for entry in entries:
            if not entry.faults:
                self._resolve(entry)

    def _resolve(self, entry: BatchEntry) -> None:
        [item] = entry.body["items"]
        field = "reward" if "reward" in item else "variant"
        written = item[field]
        meanings = self._meanings(field, written)
        if meanings is None:
            message = "matches too many products to tell which is meant; give the variant's id"
            entry.reject(RowOutcome.INVALID, Fault(FIELDS[field], message))
        elif len(meanings) > 1:
            message = f"could be {' or '.join(list(meanings.values())[:5])}; give its id"
            entry.reject(RowOutcome.INVALID, Fault(FIELDS[field], message))
        elif meanings:
            [((kind, id), self.resolved[written])] = meanings.items()
            del item[field]
            item[kind] = id

    def _meanings_of(self, field: str, written: str) -> dict[Item, str] | None:
        """The items that a cell could mean, each with a description.

        Empty if it is already an id.
        """
        if field == "variant":
            return {} if _VARIANT_ID.fullmatch(written) else self._with_sku(written)
        rewards = self._rewards.get(identity(written), [])
        if any(reward.id == written for reward in rewards):
            return {}
        named = {("reward", each.id): f"the reward {each.id}" for each in rewards}
        return named or self._with_sku(written)

    @cached_property
    def _rewards(self) -> dict[str, list[Reward]]:
        """The programme's rewards, by name and by id."""
        found = defaultdict(list)
        for reward in every(self._page_of_rewards):
            for name in {identity(reward.id), identity(reward.name)}:
                found[name].append(reward)
        return found

    def _page_of_rewards(self, **params: str | int) -> Page[Reward] | None:
        page = self._batch.look_up("rewards", Page[Reward], **params)
        self.forbidden |= page is None
        return page

    def _with_sku(self, sku: str) -> dict[Item, str] | None:
        found: dict[Item, str] = {}
        search = partial(self._batch.look_up, "products", ProductPage, search=sku, sort="name")
        cursor: dict[str, str] = {}
        for _ in range(_MOST_PAGES):
            if self.forbidden or (page := search(limit=MAX_PAGE_SIZE, **cursor)) is None:
                self.forbidden = True
                return {}
            found |= {
                ("variant", variant.id): f"{product.name} from {product.provider} ({variant.id})"
                for product in page.data
                for variant in product.variants
                if identity(variant.sku) == identity(sku)
            }
            if page.next_cursor is None:
                return found
            cursor = {"cursor": page.next_cursor}
        return None
