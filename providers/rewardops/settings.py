"""What a `kind = "rewardops"` connection takes."""

import re
from typing import Annotated

from providers.port import ConnectionSettings
from providers.rewardops.filters import ItemFilter
from schemas.money import Currency
from schemas.reading import between, rule
from schemas.text import Label, SecretText


def _points_code(code: str) -> str:
    if not re.fullmatch(r"XRO-\w+", code.upper()):
        raise ValueError("must be the program's code for points, such as XRO-PTS")
    return code.upper()


class RewardOpsSettings(ConnectionSettings, frozen=True, kw_only=True):
    client_id: SecretText
    client_secret: SecretText
    program_id: int
    supplier_id: int | None = None
    segment_id: int | None = None
    # As in Accept-Language, such as "fr-CA, en-CA".
    language: Label | None = None
    # Preferred, for an item that is priced in several.
    currency: Currency | None = None
    # Reports what members spend in points instead of money.
    points_code: Annotated[str, rule(_points_code)] | None = None
    filter: ItemFilter = ItemFilter()
    page_size: Annotated[int, between(1, 1000)] = 100
    # Reads each item again for its current order token and price, just before ordering it.
    reread_items: bool = False
