"""A `[programmes.NAME]` table."""

from collections.abc import Iterator
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import msgspec

from gateway.config.mail import MailTemplates
from gateway.config.names import Name
from gateway.lib.days import DEFAULT_ZONE
from gateway.lib.errors import Unprocessable
from providers.port import DAY, Seconds
from schemas.catalogue import Delivery, Kind, ValueRange
from schemas.handover import HandoverMode
from schemas.money import (
    MAX_AMOUNT,
    ZERO,
    Currency,
    Money,
    Percentage,
    WrittenMoney,
    read_percentage,
    unambiguous,
)
from schemas.places import CountryCode
from schemas.reading import Fault, Invalid, between, read_by, rule, sized, suggestion
from schemas.text import Label, Paragraph, WebUrl

Positive = Annotated[Decimal, between(Decimal("0.00000001"), MAX_AMOUNT)]
Weight = Annotated[int, between(0, 1_000_000)]

# Without `max_cost`, a reward may cost this many times its price.
_COST_ALLOWED = Decimal("1.2")


def _threshold(written: Any) -> Decimal:
    if not 0 < (percent := read_percentage(written)) <= 100:
        raise ValueError('must be a share of the limit, such as "80%"')
    return percent


def _time_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError("must be an IANA time zone, such as Europe/London") from None


def _synonym(phrase: str) -> str:
    if len(phrase.split()) > 3:
        raise ValueError("must have at most three words")
    return phrase


class Strategy(StrEnum):
    PRIORITY = "priority"
    LOWEST_COST = "lowest_cost"
    WEIGHTED = "weighted"


class RouteSettings(msgspec.Struct, frozen=True, kw_only=True):
    provider: Name
    sku: Label
    value: WrittenMoney | None = None
    options: dict[Label, Label] = {}
    # If any are given, the route is for recipients in these alone.
    countries: list[CountryCode] = []
    # For the weighted strategy. 0: only as a fallback.
    weight: Weight = 1


class ValueBounds(msgspec.Struct, frozen=True, kw_only=True):
    min: Positive
    max: Positive
    # None: the programme's.
    currency: Currency | None = None

    def __post_init__(self) -> None:
        if self.min > self.max:
            raise Invalid(Fault("min", "must not be above max"))


class RewardSettings(msgspec.Struct, frozen=True, kw_only=True):
    """A named reward: what callers see of it, what they pay, and the routes that supply it."""

    name: Label
    description: Paragraph | None = None
    image: WebUrl | None = None
    # The id of one of the programme's own categories.
    category: Name | None = None
    routes: Annotated[list[RouteSettings], sized(1, 20)]
    # None: by the programme's `split` or, without one, by priority.
    strategy: Strategy | None = None
    needs_code: bool = False
    # None: the programme's.
    handover: HandoverMode | None = None
    # For one unit, in the programme's currency: the total, and the most that a route may cost.
    price: Positive | None = None
    max_cost: Positive | None = None
    # The caller chooses the value, within these bounds.
    value_range: ValueBounds | None = None

    def __post_init__(self) -> None:
        if self.value_range and (self.price or self.max_cost):
            fix = "cannot go with price or max_cost, since the cost follows the value; keep one"
            raise Invalid(Fault("value_range", fix))

    def most_cost(self, currency: str) -> Decimal | None:
        """The most that one unit may cost. `currency` is the programme's."""
        most = self.max_cost or (self.price and self.price * _COST_ALLOWED)
        return Money.rounded(most, currency).amount if most else None


class ProductRule(msgspec.Struct, frozen=True, kw_only=True):
    """Matches a product that meets every condition given."""

    provider: Name | None = None
    # The name or id of a provider's category; its subcategories count too.
    category: Label | None = None
    brand: Label | None = None
    kind: Kind | None = None
    delivery: Delivery | None = None
    # The SKU of any of its variants.
    sku: Label | None = None
    # Whole words of its name, in this order.
    name: Label | None = None

    def __post_init__(self) -> None:
        if not any(msgspec.structs.astuple(self)):
            raise ValueError("needs one of provider, category, brand, name, kind, delivery or sku")


class CategorySettings(msgspec.Struct, frozen=True, kw_only=True):
    name: Label
    parent: Name | None = None
    # The category has the products that match any of these rules, and those of its subcategories.
    match: list[ProductRule] = []


class RecipientLimit(msgspec.Struct, frozen=True, kw_only=True):
    """The most that one recipient may have in any `days` of 24 hours."""

    days: Annotated[int, between(1, 36500)]
    orders: Annotated[int, between(1, 1000)] | None = None
    amount: Decimal | None = None

    def __post_init__(self) -> None:
        if self.orders is None and self.amount is None:
            raise ValueError("needs orders, amount or both")


class SpendLimits(msgspec.Struct, frozen=True, kw_only=True):
    """The most that a programme may spend, in its own currency and time zone."""

    per_order: Decimal | None = None
    per_day: Decimal | None = None
    per_month: Decimal | None = None
    per_top_up: Decimal | None = None
    per_recipient: Annotated[list[RecipientLimit], sized(0, 10)] = []
    # Counts top-ups against `per_day`, `per_month` and the amounts of `per_recipient`.
    include_top_ups: bool = False

    @property
    def has_running_total(self) -> bool:
        """Whether any limit is on a sum of money over a period."""
        return bool(self.amounts().keys() - {"per_order", "per_top_up"})

    def amounts(self) -> dict[str, Decimal]:
        """Each money limit that is set, by its key in the configuration."""
        given = msgspec.structs.asdict(self)
        for at, limit in enumerate(self.per_recipient):
            given[f"per_recipient[{at}].amount"] = limit.amount
        return {key: each for key, each in given.items() if isinstance(each, Decimal)}


class ApprovalSettings(msgspec.Struct, frozen=True, kw_only=True):
    # An order whose total is over this, in the programme's currency, is held for approval.
    above: Decimal
    expires_after: Seconds = 14 * DAY


class ProgrammeSettings(msgspec.Struct, frozen=True, kw_only=True):
    """One programme: its providers, what it offers, its prices and its limits."""

    providers: Annotated[list[Name], sized(1, 100)]
    currency: Currency | None = None
    # What one unit of each other currency costs in `currency`.
    exchange_rates: dict[Currency, Positive] = {}
    # Points for one unit of `currency`.
    points: Positive | None = None
    # A percentage of the cost.
    markup: Percentage = ZERO
    limits: SpendLimits = SpendLimits()
    # Refuses a new order while another with its reference stands.
    unique_references: bool = False
    approval: ApprovalSettings | None = None
    # Seconds for which every order is held, and so can be cancelled whatever its provider.
    hold_for: Annotated[float, between(0, 365 * DAY)] = 0
    # Percentages of the daily and the monthly limit, each of which makes an event when reached.
    budget_thresholds: list[Annotated[Decimal, read_by(_threshold)]] = []
    time_zone: Annotated[str, rule(_time_zone)] = DEFAULT_ZONE
    # How electronic vouchers must reach their recipients. None: any way.
    handover: HandoverMode | None = None
    # Seconds after which a code that is still waiting to be handed over is overdue.
    handover_overdue_after: Annotated[float, between(1, 3650 * DAY)] = DAY
    rewards: dict[Name, RewardSettings] = {}
    # Each connection's share of the rewards that have no strategy. Any other is a fallback.
    split: dict[Name, Weight] = {}
    # With any `include`, a product must match one. It must match no `exclude`.
    include: list[ProductRule] = []
    exclude: list[ProductRule] = []
    # If any are given, they replace the providers' categories.
    categories: dict[Name, CategorySettings] = {}
    # Groups of words or phrases that `search` takes to mean the same.
    synonyms: list[Annotated[list[Annotated[Label, rule(_synonym)]], sized(2, 20)]] = []
    # Lets the programme look up, redeem and top up codes that it did not issue.
    any_code: bool = False
    mail_templates: MailTemplates = MailTemplates()
    formerly: Name | None = None

    def __post_init__(self) -> None:
        limits = self.limits.amounts()
        faults = []
        if self.currency is None:
            priced = {
                "exchange_rates": self.exchange_rates,
                "points": self.points,
                "limits": limits,
                "approval": self.approval,
            }
            if needing := [setting for setting, given in priced.items() if given]:
                faults.append(Fault("currency", f"is required with {' and '.join(needing)}"))
        else:
            amounts = {f"limits.{period}": limit for period, limit in limits.items()}
            amounts |= {"approval.above": self.approval.above} if self.approval else {}
            for key, amount in amounts.items():
                try:
                    unambiguous(Money(amount, self.currency))
                except Invalid as invalid:
                    faults.append(Fault(key, invalid.faults[0].message))
        if self.budget_thresholds and not limits.keys() & {"per_day", "per_month"}:
            faults.append(Fault("budget_thresholds", "needs limits.per_day or limits.per_month"))
        if len(set(self.providers)) < len(self.providers):
            faults.append(Fault("providers", "names a connection twice; keep one"))
        for name in (each for each in self.split if each not in self.providers):
            fix = suggestion(name, self.providers)
            faults.append(Fault("split", f"{name} is not among the programme's providers; {fix}"))
        if faults := [*faults, *self._faults_in_categories(), *self._faults_in_prices()]:
            raise Invalid(*faults)

    def strategy_of(self, reward: RewardSettings) -> Strategy:
        return reward.strategy or (Strategy.WEIGHTED if self.split else Strategy.PRIORITY)

    def values_of(self, reward: RewardSettings) -> ValueRange | None:
        """The values that a caller may choose for a reward, if it takes one."""
        if (bounds := reward.value_range) is None:
            return None
        currency = str(bounds.currency or self.currency)
        least, most = (Money.rounded(end, currency) for end in (bounds.min, bounds.max))
        return ValueRange(currency, least, most)

    def handover_for(self, reward: str | None) -> HandoverMode | None:
        """The setting for a named reward or, given None, for a product of the catalogue."""
        settings = self.rewards.get(reward) if reward else None
        return (settings and settings.handover) or self.handover

    def rule_lists(self) -> Iterator[tuple[str, list[ProductRule]]]:
        """Every list of product rules, each paired with its key in the configuration."""
        yield from (("include", self.include), ("exclude", self.exclude))
        for id, category in self.categories.items():
            yield f"categories.{id}.match", category.match

    def lineage(self, category: str) -> list[str]:
        """A category's id, then its parent's, and so on."""
        ids = [category]
        while (parent := self.categories[ids[-1]].parent) in self.categories and parent not in ids:
            ids.append(str(parent))
        return ids

    def _faults_in_prices(self) -> Iterator[Fault]:
        for id, reward in self.rewards.items():
            currency, amounts = self.currency, {"price": reward.price, "max_cost": reward.max_cost}
            if bounds := reward.value_range:
                currency = bounds.currency or currency
                amounts = {"value_range.min": bounds.min, "value_range.max": bounds.max}
            for key, amount in amounts.items():
                if amount is None:
                    continue
                if currency is None:
                    yield Fault(f"rewards.{id}.{key}", "needs the programme's currency; set it")
                    continue
                try:
                    unambiguous(Money(amount, currency))
                except Invalid as invalid:
                    yield Fault(f"rewards.{id}.{key}", invalid.faults[0].message)

    def _faults_in_categories(self) -> Iterator[Fault]:
        named = {f"categories.{id}.parent": each.parent for id, each in self.categories.items()}
        named |= {f"rewards.{id}.category": each.category for id, each in self.rewards.items()}
        for key, id in named.items():
            if id is not None and id not in self.categories:
                fix = suggestion(id, self.categories) if self.categories else "add one"
                yield Fault(key, f"the programme has no [categories.{id}] table; {fix}")
        spellings: dict[str, str] = {}
        for id in self.categories:
            line = self.lineage(id)
            if self.categories[line[-1]].parent == id == min(line):
                loop = " -> ".join([*line, id])
                yield Fault(f"categories.{id}.parent", f"makes a loop, {loop}; remove one parent")
            if (other := spellings.setdefault(id.lower(), id)) != id:
                yield Fault(f"categories.{id}", f"differs from {other} only in case; rename one")

    def exchange(self, currency: str) -> tuple[str, Decimal]:
        """The currency in which to show a provider's amounts, and the rate to multiply by."""
        if self.currency in (None, currency):
            return currency, Decimal(1)
        if currency not in self.exchange_rates:
            raise Unprocessable(
                "exchange_rate_missing",
                f"A price is in {currency}. Add {currency} to the programme's exchange_rates.",
            )
        return str(self.currency), self.exchange_rates[currency]
