"""From a request to a priced basket, split into the orders that providers will get."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from msgspec.structs import replace

from gateway.catalogue import Choice, View
from gateway.catalogue.pricing import BasketPrice, Terms, item_cost, price_basket
from gateway.config import RewardSettings, RouteSettings, Strategy
from gateway.connections import Connections
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.orders.model.handover import EmailOwner, email_owner
from gateway.orders.model.lines import ItemFigures, points_of, sum_points
from gateway.orders.model.records import HandoverPlan, ItemRecord, Sourcing
from gateway.orders.quoting.handover import plan_handover
from gateway.orders.quoting.reward_terms import (
    cost_fault,
    meets_need_for_code,
    serves,
    value_fault,
    value_to_send,
)
from gateway.orders.quoting.routing import UsableRoute, in_order, person_of
from gateway.orders.rules.ceilings import breakdown, check_ceilings
from gateway.orders.rules.item_checks import RequestedItem, value_problem
from schemas.features import Feature
from schemas.money import ZERO, Money
from schemas.orders import Quote, QuotedItem, Reason
from schemas.reading import Fault, Invalid, suggestion
from schemas.requests import ItemRequest, OrderRequest, Recipient


@dataclass(slots=True)
class FulfilmentDraft:
    """The items that will share one provider order."""

    items: list[ItemRecord]
    # Items with the same value, a provider and its offer's basket, may share a provider order. None
    # means that no other item may join.
    basket: tuple[str, ...] | None = None
    # A reward's routes that were left out, by provider, and why.
    passed_over: list[tuple[str, Reason]] = field(default_factory=list)


class Basket:
    """A request's items, checked, routed, priced and grouped into fulfilments. It does no I/O.

    Making one raises Invalid with every fault in the request, or an ApiError.
    """

    def __init__(
        self,
        request: OrderRequest,
        view: View,
        connections: Connections,
        *,
        ordering: bool,
        approved: Money | None = None,
        reserved: Money | None = None,
        groups: Sequence[str] = (),
    ) -> None:
        """With `groups`, one for each item, only items of the same group share a fulfilment.

        Routes that keep the total within `reserved` come first, even if they are not healthy.
        """
        programme = view.programme
        self.recipient: Recipient = request.recipient.defaulting_to(request.customer)
        self.drafts: list[FulfilmentDraft] = []
        self._request = replace(request, recipient=self.recipient)
        self._email_owner = email_owner(request.recipient, request.customer)
        self._programme = programme
        self._view = view
        self._groups = groups
        self._connections = connections
        self._ordering = ordering
        self._estimate = False
        self._rates: dict[str, Decimal] = {}
        self._faults = self._faults_in_people()

        for position, item in enumerate(request.items):
            if item.reward is None:
                self._add_variant(position, item)
            else:
                self._add_reward(position, item, item.reward)
        if self._faults:
            raise Invalid(*{(f.field, f.code): f for f in self._faults}.values())
        self.terms = Terms(
            markup=programme.markup,
            points=programme.points,
            max_total=request.max_total,
            per_order=programme.limits.per_order,
            rates=self._rates,
            approved=approved,
        )
        if reserved:
            self._prefer_within(reserved)
        self._fit_under_ceilings()
        self.cost, self.total, self._shares = self._price()

    @property
    def items(self) -> list[ItemRecord]:
        items = (item for draft in self.drafts for item in draft.items)
        return sorted(items, key=lambda item: item.position)

    def quote(self) -> Quote:
        items = self.items
        costs = [item.sourcing.cost for item in items]
        goods, delivery, tax = breakdown(costs, self.cost)
        shares = self._shares
        figures = (
            ItemFigures(share.amount, item.points, item.quantity, item.price)
            for item, share in zip(items, shares, strict=True)
        )
        points = points_of(figures, self.total.currency, self.terms)
        return Quote(
            goods=goods,
            delivery=delivery,
            tax=tax,
            cost=self.cost,
            total=self.total,
            points=sum_points(points),
            estimate=self._estimate,
            items=[
                QuotedItem(
                    reward=item.reward,
                    variant=item.sourcing.variant,
                    provider=item.sourcing.provider,
                    name=item.sourcing.name,
                    quantity=item.quantity,
                    total=share,
                    points=its_points,
                )
                for item, share, its_points in zip(items, shares, points, strict=True)
            ],
        )

    def _price(self) -> BasketPrice:
        return price_basket([item.priced() for item in self.items], self.terms)

    def _faults_in_people(self) -> list[Fault]:
        customer, recipient = self._request.customer, self.recipient
        faults = [
            Fault(f"customer.{name}", "is required", "required")
            for name in ("id", "name")
            if self._ordering and getattr(customer, name) is None
        ]
        if recipient.destination is None:
            faults.append(Fault("recipient.country", "is required without an address", "required"))
        elif recipient.country not in (None, recipient.destination):
            faults.append(Fault("recipient.country", "differs from the address's; leave it out"))
        return faults

    def _requested(self, position: int, item: ItemRequest, choice: Choice) -> RequestedItem:
        connection = self._connections[choice.provider]
        handover = self._programme.handover_for(item.reward)
        return RequestedItem(self._request, position, item, choice, connection, handover)

    def _checked(
        self, requested: RequestedItem, *, with_details: bool
    ) -> HandoverPlan | list[Fault]:
        """Who would hand the item over, or every fault that stops it from being ordered."""
        item = requested.item
        faults = requested.faults_in_basket()
        faults += requested.faults_in_details() if with_details else []
        plan = plan_handover(
            requested.choice.offer,
            requested.handover,
            self._email_owner if with_details else EmailOwner.RECIPIENT,
            options=self._request.options,
            uncarried_message=bool(
                item.message and not requested.connection.supports(Feature.MESSAGE)
            ),
            field=f"{requested.field}.{'reward' if item.reward else 'variant'}",
        )
        if not isinstance(plan, Fault):
            return faults or plan
        is_known = any((f.field, f.code) == (plan.field, plan.code) for f in faults)
        return faults if is_known else [plan, *faults]

    def _add_variant(self, position: int, item: ItemRequest) -> None:
        choice = self._view.find_variant(str(item.variant))
        if choice is None:
            message = "is not in this programme's catalogue; use a variant's id, not a product's"
            self._faults.append(Fault(f"items[{position}].variant", message, "not_found"))
            return
        requested = self._requested(position, item, choice)
        checked = self._checked(requested, with_details=self._ordering)
        if isinstance(checked, list):
            self._faults += checked
            return
        if self._faults:
            return
        basket = (choice.provider, choice.offer.basket, *self._groups[position : position + 1])
        # A provider's rows name only the SKU, so two lines of one SKU could not be told apart.
        joinable = (
            draft
            for draft in self.drafts
            if draft.basket == basket
            and all(other.sourcing.sku != choice.variant.sku for other in draft.items)
        )
        if (draft := next(joinable, None)) is None:
            self.drafts.append(draft := FulfilmentDraft([], basket))
        sourcing = self._sourcing(requested, checked, shares_parcel=bool(draft.items))
        draft.items.append(_item_record(position, item, [sourcing]))
        self._estimate |= choice.offer.estimate

    def _add_reward(self, position: int, item: ItemRequest, name: str) -> None:
        at = f"items[{position}]"
        reward = self._programme.rewards.get(name)
        if reward is None:
            known = self._programme.rewards
            fix = suggestion(name, known) if known else "this programme has none, so give a variant"
            message = f"is not a reward here; {fix}"
            self._faults.append(Fault(f"{at}.reward", message, "not_found"))
            return
        values = self._programme.values_of(reward)
        for fixed in ("options",) if values else ("value", "options"):
            if getattr(item, fixed):
                self._faults.append(Fault(f"{at}.{fixed}", "is set by the reward; leave it out"))
        if values and (problem := value_problem(item.value, values)):
            code = "invalid" if item.value else "required"
            self._faults.append(Fault(f"{at}.value", problem, code))
            return
        if self.recipient.destination is None:
            return
        # A quote follows the route that an order would, if it has the details to tell which.
        usable, rejected = self._routes(position, item, reward, with_details=True)
        if not usable and not self._ordering:
            usable, rejected = self._routes(position, item, reward, with_details=False)
        if not usable:
            self._faults += _why_no_route(at, rejected, self._connections)
            return
        person = person_of(self.recipient, self._request.customer)
        readiness = self._connections.readiness
        routes = in_order(usable, self._programme, reward, person, readiness=readiness)
        passed_over = [
            (route.provider, Reason(faults[0].code, "; ".join(map(str, faults))))
            for route, faults in rejected
        ]
        passed_over += [
            (route.settings.provider, Reason("provider_unhealthy", "paused or failing"))
            for route in routes[1:]
            if readiness(route.settings.provider) > readiness(routes[0].settings.provider)
        ]
        record = _item_record(position, item, [route.sourcing for route in routes])
        record.price, record.value = reward.price, item.value
        record.max_cost = reward.most_cost(record.sourcing.cost.currency)
        self.drafts.append(FulfilmentDraft([record], None, passed_over))
        is_drawn = self._programme.strategy_of(reward) is Strategy.WEIGHTED and len(routes) > 1
        is_named = bool(self.recipient.id or self.recipient.email)
        if reward.price is None:
            self._estimate |= routes[0].estimate or (is_drawn and not is_named)

    def _routes(
        self, position: int, item: ItemRequest, reward: RewardSettings, *, with_details: bool
    ) -> tuple[list[UsableRoute], list[tuple[RouteSettings, list[Fault]]]]:
        usable, rejected, not_loaded = [], [], None
        asked, country = item.value if reward.value_range else None, self.recipient.destination
        for route in reward.routes:
            at = f"items[{position}].reward"
            if not serves(route, country):
                rejected.append((route, [Fault(at, f"it is not for {country}", "other_country")]))
                continue
            try:
                choice = self._view.find_sku(route.provider, route.sku)
                if choice is None:
                    faults = [Fault(at, f"SKU {route.sku} is not in the catalogue", "not_found")]
                elif not meets_need_for_code(reward, choice):
                    faults = [Fault(at, "it returns no code", "no_code")]
                elif fault := value_fault(route, choice, asked, at):
                    faults = [fault]
                else:
                    value = value_to_send(route, choice, asked)
                    routed = replace(item, value=value, options=route.options)
                    requested = self._requested(position, routed, choice)
                    checked = self._checked(requested, with_details=with_details)
                    if isinstance(checked, HandoverPlan):
                        sourcing = self._sourcing(requested, checked)
                        if not (fault := cost_fault(reward, sourcing.cost, item.quantity, at)):
                            usable.append(UsableRoute(route, sourcing, choice.offer.estimate))
                            continue
                        checked = [fault]
                    faults = checked
            except (Unavailable, Unprocessable) as refusal:
                not_loaded = refusal if isinstance(refusal, Unavailable) else not_loaded
                faults = [Fault(at, refusal.detail, refusal.code)]
            rejected.append((route, faults))
        if not usable and not_loaded:
            raise not_loaded
        return usable, rejected

    def _sourcing(
        self, requested: RequestedItem, handover: HandoverPlan, *, shares_parcel: bool = False
    ) -> Sourcing:
        item, offer, shipping = requested.item, requested.choice.offer, requested.shipping
        product, variant = requested.choice.product, requested.choice.variant
        assert shipping is not None, "the item has no faults"
        chosen = item.value.amount if item.value else ZERO
        currency, rate = self._programme.exchange(offer.currency)
        if currency != offer.currency:
            self._rates[offer.currency] = rate
        cost = item_cost(
            offer,
            shipping,
            (currency, rate),
            unit_price=chosen if offer.price is None else offer.price,
            quantity=item.quantity,
            shares_parcel=shares_parcel,
        )
        return Sourcing(
            provider=requested.choice.provider,
            product=product.id,
            variant=variant.id,
            sku=variant.sku,
            qualified_sku=offer.qualified_sku,
            name=requested.choice.name,
            handle=offer.handle,
            value=item.value,
            face_value=variant.face_value,
            options=item.options,
            codes=offer.codes,
            cost=cost,
            handover=handover,
        )

    def _prefer_within(self, reserved: Money) -> None:
        """Rewards move to cheaper routes until the total fits. The dearer ones become fallbacks."""
        reason = Reason("over_reservation", f"It would cost more than the {reserved} set aside.")
        while True:
            total = self._price().total
            if total.currency != reserved.currency or total.amount <= reserved.amount:
                return
            if not any(_take_cheaper_route(draft, reason, keep=True) for draft in self.drafts):
                return

    def _fit_under_ceilings(self) -> None:
        """If the preferred routes cost too much, rewards move to cheaper ones until it fits."""
        movable = [draft for draft in self.drafts if draft.items[0].fallbacks]
        while True:
            try:
                check_ceilings(self._price().total, self.terms)
            except Unprocessable as refusal:
                reason = Reason(refusal.code, refusal.detail)
                if not any(_take_cheaper_route(draft, reason) for draft in movable):
                    raise
            else:
                return


def _take_cheaper_route(draft: FulfilmentDraft, reason: Reason, *, keep: bool = False) -> bool:
    item = draft.items[0]
    if item.price is not None:  # its total is the same on every route
        return False
    dear = item.sourcing
    for sourcing in item.fallbacks:
        if sourcing.cost.currency == dear.cost.currency and sourcing.cost.amount < dear.cost.amount:
            item.fallbacks.remove(sourcing)
            if keep:
                item.fallbacks.insert(0, dear)
            item.sourcing, item.codes = sourcing, sourcing.codes
            draft.passed_over.append((dear.provider, reason))
            return True
    return False


def _item_record(position: int, item: ItemRequest, sourcings: Sequence[Sourcing]) -> ItemRecord:
    return ItemRecord(
        position=position,
        reward=item.reward,
        quantity=item.quantity,
        message=item.message,
        points=item.points,
        sourcing=sourcings[0],
        fallbacks=list(sourcings[1:]),
        codes=sourcings[0].codes,
    )


def _why_no_route(
    at: str, rejected: list[tuple[RouteSettings, list[Fault]]], connections: Connections
) -> list[Fault]:
    """Why each route was rejected, and the fields to correct for the first that could be used."""
    reasons = "; ".join(
        f"{connections.current_name(route.provider)}: {faults[0]}" for route, faults in rejected
    )
    mendable = (
        faults
        for _, faults in rejected
        if all(
            f.code in ("required", "not_supported", "not_recognised", "ambiguous") for f in faults
        )
    )
    return [
        Fault(f"{at}.reward", f"no route can supply it ({reasons})", "no_route"),
        *next(mendable, []),
    ]
