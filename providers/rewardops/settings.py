"""What a `kind = "rewardops"` connection takes."""

import re
from decimal import Decimal
from typing import Annotated, Literal

import msgspec

from providers.port import ConnectionSettings
from providers.rewardops.filters import ItemFilter
from schemas.money import Currency, Percentage, WrittenMoney
from schemas.reading import between, rule
from schemas.text import Label, SecretText


def _points_code(code: str) -> str:
    if not re.fullmatch(r"XRO-\w+", code.upper()):
        raise ValueError("must be the program's code for points, such as XRO-PTS")
    return code.upper()


class ChosenValue(msgspec.Struct, frozen=True, kw_only=True):
    """The bounds of a card whose value the buyer chooses. Both are optional."""

    min: WrittenMoney | None = None
    max: WrittenMoney | None = None

    def __post_init__(self) -> None:
        least, most = self.min, self.max
        if least and most and (least.currency != most.currency or least.amount > most.amount):
            raise ValueError("max must be at least min, and in the same currency")


class RewardOpsSettings(ConnectionSettings, frozen=True, kw_only=True):
    """The settings of a RewardOps connection."""

    client_id: SecretText
    client_secret: SecretText
    program_id: int
    supplier_id: int | None = None
    segment_id: int | None = None
    # As in Accept-Language, such as "fr-CA, en-CA".
    language: Label | None = None
    # The currency to prefer, for an item that is priced in several.
    currency: Currency | None = None
    # Which to quote, for an item that has both a regular and a sale price.
    price: Literal["lower", "regular", "sale", "higher"] = "lower"
    # Quoted as tax on the price of each item that is `tax_eligible`.
    tax_allowance: Percentage = Decimal(0)
    # By supplier item id. It replaces whatever RewardOps publishes of the card's value.
    chosen_values: dict[Label, ChosenValue] = {}
    # Supplier items whose supplier sends the code to the recipient, and never to RewardOps.
    emailed_cards: list[Label] = []
    # Whether RewardOps takes `member_spend` to be for the whole line, or for one unit.
    member_spend: Literal["line", "unit"] = "line"
    # Reports what members spend in points instead of money.
    points_code: Annotated[str, rule(_points_code)] | None = None
    filter: ItemFilter = ItemFilter()
    page_size: Annotated[int, between(1, 1000)] = 100
    # Reads each item again for its current order token and price, just before ordering it.
    reread_items: bool = False
