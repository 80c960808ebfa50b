"""From a request to a priced basket, split into the orders that providers will get."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from gateway.catalogue import Catalogues, Choice
from gateway.config import ProgrammeSettings, RewardSettings, RouteSettings, Strategy
from gateway.connections import Connections
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.orders.pricing import Terms, breakdown, check_ceilings, item_cost, totals
from gateway.orders.records import ItemRecord, Supply
from gateway.orders.requirements import Wish
from gateway.orders.rewards import meets_need_for_code
from gateway.orders.routing import UsableRoute, in_order
from schemas.money import ZERO
from schemas.orders import Quote, QuotedItem, Reason
from schemas.reading import Fault, Invalid, suggestion
from schemas.requests import ItemRequest, OrderRequest, Recipient


@dataclass(slots=True)
class Parcel:
    """The items that will share one provider order."""

    items: list[ItemRecord]
    # The provider and its own name for what may share an order. None: nothing else may join.
    basket: tuple[str, str] | None = None
    # A reward's routes that were left out, by provider, and why.
    passed_over: list[tuple[str, Reason]] = field(default_factory=list)


class Basket:
    """Raises Invalid with every fault in the request, or a Refusal. Does no I/O."""

    def __init__(
        self,
        request: OrderRequest,
        programme: ProgrammeSettings,
        catalogues: Catalogues,
        connections: Connections,
        *,
        ordering: bool,
    ) -> None:
        self.recipient: Recipient = request.recipient.defaulting_to(request.customer)
        self.terms = Terms(
            markup=programme.markup,
            points=programme.points,
            max_total=request.max_total,
            per_order=programme.limits.per_order,
        )
        self.parcels: list[Parcel] = []
        self._request = replace(request, recipient=self.recipient)
        self._programme = programme
        self._catalogues = catalogues
        self._connections = connections
        self._ordering = ordering
        self._estimate = False
        self._faults = self._faults_in_people()

        for position, item in enumerate(request.items):
            if item.reward is None:
                self._add_variant(position, item)
            else:
                self._add_reward(position, item, item.reward)
        if self._faults:
            raise Invalid(*{(f.field, f.code): f for f in self._faults}.values())
        self._fit_under_ceilings()
        self.cost, self.total = totals([item.supply.cost for item in self.items], self.terms)

    @property
    def items(self) -> list[ItemRecord]:
        items = (item for parcel in self.parcels for item in parcel.items)
        return sorted(items, key=lambda item: item.position)

    def quote(self) -> Quote:
        items = self.items
        costs = [item.supply.cost for item in items]
        goods, delivery, tax = breakdown(costs, self.cost)
        shares = self.total.split([cost.amount for cost in costs])
        return Quote(
            goods=goods,
            delivery=delivery,
            tax=tax,
            cost=self.cost,
            total=self.total,
            points=self.terms.points_for(self.total),
            estimate=self._estimate,
            items=[
                QuotedItem(
                    reward=item.reward,
                    variant=item.supply.variant,
                    provider=item.supply.provider,
                    name=item.supply.name,
                    quantity=item.quantity,
                    total=share,
                )
                for item, share in zip(items, shares, strict=True)
            ],
        )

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

    def _wish(self, position: int, item: ItemRequest, choice: Choice) -> Wish:
        return Wish(self._request, position, item, choice, self._connections[choice.provider])

    def _add_variant(self, position: int, item: ItemRequest) -> None:
        choice = self._catalogues.find_variant(self._programme, str(item.variant))
        if choice is None:
            message = "is not in this programme's catalogue; use a variant's id, not a product's"
            self._faults.append(Fault(f"items[{position}].variant", message, "not_found"))
            return
        wish = self._wish(position, item, choice)
        self._faults += wish.faults_in_basket()
        self._faults += wish.faults_in_details() if self._ordering else []
        if self._faults:
            return
        basket = (choice.provider, choice.offer.basket)
        # A provider's rows name only the SKU, so two lines of one SKU could not be told apart.
        joinable = (
            parcel
            for parcel in self.parcels
            if parcel.basket == basket
            and all(other.supply.sku != choice.variant.sku for other in parcel.items)
        )
        if (parcel := next(joinable, None)) is None:
            self.parcels.append(parcel := Parcel([], basket))
        supply = self._supply(wish, shares_parcel=bool(parcel.items))
        parcel.items.append(_item_record(position, item, [supply]))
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
        for fixed in ("value", "options"):
            if getattr(item, fixed):
                self._faults.append(Fault(f"{at}.{fixed}", "is set by the reward; leave it out"))
        if self.recipient.destination is None:
            return
        # A quote follows the route that an order would, if it has the details to tell which.
        usable, rejected = self._routes(position, item, reward, with_details=True)
        if not usable and not self._ordering:
            usable, rejected = self._routes(position, item, reward, with_details=False)
        if not usable:
            self._faults += _why_no_route(at, rejected)
            return
        routes = in_order(usable, reward.strategy, is_healthy=self._connections.is_healthy)
        passed_over = [
            (route.provider, Reason(faults[0].code, "; ".join(map(str, faults))))
            for route, faults in rejected
        ]
        if self._connections.is_healthy(routes[0].settings.provider):
            passed_over += [
                (route.settings.provider, Reason("provider_unhealthy", "paused or failing"))
                for route in routes
                if not self._connections.is_healthy(route.settings.provider)
            ]
        supplies = [route.supply for route in routes]
        self.parcels.append(Parcel([_item_record(position, item, supplies)], None, passed_over))
        by_chance = reward.strategy is Strategy.WEIGHTED and len(routes) > 1
        self._estimate |= routes[0].estimate or by_chance

    def _routes(
        self, position: int, item: ItemRequest, reward: RewardSettings, *, with_details: bool
    ) -> tuple[list[UsableRoute], list[tuple[RouteSettings, list[Fault]]]]:
        usable, rejected, not_loaded = [], [], None
        for route in reward.routes:
            at = f"items[{position}].reward"
            try:
                choice = self._catalogues.find_sku(self._programme, route.provider, route.sku)
                if choice is None:
                    faults = [Fault(at, f"SKU {route.sku} is not in the catalogue", "not_found")]
                elif not meets_need_for_code(reward, choice):
                    faults = [Fault(at, "it returns no code", "no_code")]
                else:
                    routed = replace(item, value=route.value, options=route.options)
                    wish = self._wish(position, routed, choice)
                    faults = wish.faults_in_basket()
                    faults += wish.faults_in_details() if with_details else []
                    if not faults:
                        usable.append(UsableRoute(route, self._supply(wish), choice.offer.estimate))
                        continue
            except (Unavailable, Unprocessable) as refusal:
                not_loaded = refusal if isinstance(refusal, Unavailable) else not_loaded
                faults = [Fault(at, refusal.detail, refusal.code)]
            rejected.append((route, faults))
        if not usable and not_loaded:
            raise not_loaded
        return usable, rejected

    def _supply(self, wish: Wish, *, shares_parcel: bool = False) -> Supply:
        item, offer, shipping = wish.item, wish.choice.offer, wish.shipping
        product, variant = wish.choice.product, wish.choice.variant
        assert shipping is not None, "the wish has no faults"
        chosen = item.value.amount if item.value else ZERO
        cost = item_cost(
            offer,
            shipping,
            self._programme,
            unit_price=chosen if offer.price is None else offer.price,
            quantity=item.quantity,
            shares_parcel=shares_parcel,
        )
        distinct = variant.name and variant.name not in product.name
        return Supply(
            provider=wish.choice.provider,
            variant=variant.id,
            sku=variant.sku,
            name=f"{product.name} ({variant.name})" if distinct else product.name,
            handle=offer.handle,
            value=item.value,
            options=item.options,
            codes=offer.codes,
            cost=cost,
        )

    def _fit_under_ceilings(self) -> None:
        """If the preferred routes cost too much, rewards move to cheaper ones until it fits."""
        movable = [parcel for parcel in self.parcels if parcel.items[0].fallbacks]
        while True:
            try:
                check_ceilings(
                    totals([i.supply.cost for i in self.items], self.terms)[1], self.terms
                )
            except Unprocessable as refusal:
                if not any(_take_cheaper_route(parcel, refusal) for parcel in movable):
                    raise
            else:
                return


def _take_cheaper_route(parcel: Parcel, refusal: Unprocessable) -> bool:
    item = parcel.items[0]
    dear = item.supply
    for supply in item.fallbacks:
        if supply.cost.currency == dear.cost.currency and supply.cost.amount < dear.cost.amount:
            item.fallbacks.remove(supply)
            item.supply, item.codes = supply, supply.codes
            parcel.passed_over.append((dear.provider, Reason(refusal.code, refusal.detail)))
            return True
    return False


def _item_record(position: int, item: ItemRequest, supplies: Sequence[Supply]) -> ItemRecord:
    return ItemRecord(
        position=position,
        reward=item.reward,
        quantity=item.quantity,
        message=item.message,
        points=item.points,
        supply=supplies[0],
        fallbacks=list(supplies[1:]),
        codes=supplies[0].codes,
    )


def _why_no_route(at: str, rejected: list[tuple[RouteSettings, list[Fault]]]) -> list[Fault]:
    """Each route's objection, and the fields to mend for the first that mending would open."""
    reasons = "; ".join(f"{route.provider}: {faults[0]}" for route, faults in rejected)
    mendable = (
        faults
        for _, faults in rejected
        if all(f.code in ("required", "not_supported") for f in faults)
    )
    return [
        Fault(f"{at}.reward", f"no route can supply it ({reasons})", "no_route"),
        *next(mendable, []),
    ]
