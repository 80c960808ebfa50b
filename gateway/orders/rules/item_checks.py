"""Whether a variant can be ordered as asked. Every fault is found, not only the first."""

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import astuple

from gateway.catalogue import Choice
from gateway.connections import Connection
from gateway.orders.rules.destinations import place_name, region_fault, shipping_to
from providers.listings import Shipping
from providers.orders import Line, Placement
from schemas.addresses import needs_postcode
from schemas.catalogue import Requirement, ValueRange
from schemas.features import Feature
from schemas.handover import HandoverMode
from schemas.money import ZERO, Money
from schemas.reading import Fault, suggestion, within
from schemas.requests import ItemRequest, OrderOptions, OrderRequest, Recipient


@dataclass(frozen=True, slots=True)
class RequestedItem:
    """One item of a request, and the variant that might meet it.

    The request's recipient has its defaults filled in.
    """

    request: OrderRequest
    position: int
    item: ItemRequest
    choice: Choice
    connection: Connection
    handover: HandoverMode | None

    @property
    def field(self) -> str:
        return f"items[{self.position}]"

    @property
    def shipping(self) -> Shipping | None:
        offer = self.choice.offer.delivered_by(self.request.options.delivery_method)
        return shipping_to(offer, self.request.recipient)

    def faults_in_basket(self) -> list[Fault]:
        """The faults that stop both a quote and an order."""
        in_item = faults_in_item(self.item, self.choice, self.request.recipient, self.shipping)
        return [*within(self.field, in_item), *self._unsupported(), *self._too_young()]

    def faults_in_details(self) -> list[Fault]:
        """The faults that stop an order but not a quote, such as a missing address."""
        request, item, choice = self.request, self.item, self.choice
        line = Line(
            sku=choice.variant.sku,
            name=choice.product.name,
            quantity=item.quantity,
            handle=choice.offer.handle,
            total=Money(ZERO, choice.offer.currency),
            value=item.value,
            options=item.options,
            message=item.message,
        )
        placement = Placement(
            reference="",
            customer=request.customer,
            recipient=request.recipient,
            lines=[line],
            options=request.options,
        )
        missing = [
            Fault(field, f"is required for {choice.product.name}{why}", "required")
            for field, why in self._missing_details()
        ]
        if fault := region_fault(choice.offer, request.recipient, choice.product.name):
            missing.append(fault)
        return missing + self.connection.adapter.faults_in(placement)

    def _unsupported(self) -> Iterator[Fault]:
        request, options = self.request, self.request.options
        address = request.recipient.address
        # Under "email", the gateway mails a message that the provider cannot take.
        for_provider = self.item.message if self.handover is not HandoverMode.EMAIL else None
        asked = {
            f"{self.field}.message": (for_provider, Feature.MESSAGE),
            "recipient.address.company": (address and address.company, Feature.COMPANY),
            "payment_status": (request.payment_status != "paid", Feature.PAYMENT),
            "payment_notes": (request.payment_notes, Feature.PAYMENT),
        }
        for name, default in zip(_OPTIONS, _OPTION_DEFAULTS, strict=True):
            if getattr(options, name) != default:
                asked[f"options.{name}"] = (True, Feature(name))
        for field, (given, feature) in asked.items():
            if given and not self.connection.supports(feature):
                message = (
                    f"provider {self.connection.current_name} does not support it; leave it out"
                )
                yield Fault(field, message, "not_supported")

    def _too_young(self) -> Iterator[Fault]:
        age, product = self.request.recipient.age, self.choice.product
        if product.minimum_age and age is not None and age < product.minimum_age:
            message = f"must be at least {product.minimum_age} for {product.name}"
            yield Fault("recipient.age", message, "too_young")

    def _missing_details(self) -> Iterator[tuple[str, str]]:
        recipient, offer = self.request.recipient, self.choice.offer
        address = recipient.address
        if self.choice.product.minimum_age and recipient.age is None:
            yield "recipient.age", ", which has a minimum age"
        for requirement in (Requirement.EMAIL, Requirement.PHONE):
            if requirement in offer.requires and not getattr(recipient, requirement):
                yield f"recipient.{requirement}", f"; or give customer.{requirement}"
        if Requirement.ADDRESS in offer.requires and address is None:
            yield "recipient.address", ""
            return
        lines = ["line1", "city"] if Requirement.ADDRESS in offer.requires else []
        for line in lines:
            if not (address and getattr(address, line)):
                yield f"recipient.address.{line}", ""
        if not (address and address.postcode) and self._needs_postcode():
            yield "recipient.address.postcode", ""

    def _needs_postcode(self) -> bool:
        if Requirement.POSTCODE not in self.choice.offer.requires:
            return False
        country = str(self.request.recipient.destination)
        return self.connection.adapter.always_needs_postcode or needs_postcode(country)


_OPTIONS = OrderOptions.__struct_fields__
_OPTION_DEFAULTS = astuple(OrderOptions())


def faults_in_item(
    item: ItemRequest, choice: Choice, recipient: Recipient, shipping: Shipping | None
) -> Iterator[Fault]:
    name, variant, offer = choice.product.name, choice.variant, choice.offer
    if not variant.available:
        yield Fault("variant", f"{name} is not available at present", "unavailable")
    if recipient.destination and shipping is None:
        message = f"{name} cannot be delivered to {place_name(offer, recipient)}"
        yield Fault("variant", message, "not_deliverable")
    if problem := value_problem(item.value, variant.value_range):
        yield Fault("value", problem, "invalid" if item.value else "required")
    elif offer.max_goods is not None:
        unit = item.value.amount if item.value else offer.price or ZERO
        if unit * item.quantity > offer.max_goods:
            most = Money.rounded(offer.max_goods, offer.currency)
            yield Fault("quantity", f"at most {most} of {name} can be ordered at once")
    offered = {option.key: option.values for option in variant.options}
    for key in item.options.keys() - offered.keys():
        yield Fault(f"options.{key}", f"is not an option; {suggestion(key, offered)}")
    for key, values in offered.items():
        if item.options.get(key) not in values:
            yield Fault(f"options.{key}", f"must be one of {', '.join(values)}", "required")


def value_problem(value: Money | None, bounds: ValueRange | None) -> str | None:
    if bounds is None:
        return "cannot be chosen for this variant; leave it out" if value else None
    if value is None:
        return f"is required: choose an amount in {bounds.currency}"
    if value.currency != bounds.currency:
        return f"must be in {bounds.currency}"
    if bounds.values and value not in bounds.values:
        amounts = ", ".join(str(each.amount) for each in bounds.values)
        return f"must be one of {amounts} {bounds.currency}"
    if bounds.min and value.amount < bounds.min.amount:
        return f"must be at least {bounds.min}"
    if bounds.max and value.amount > bounds.max.amount:
        return f"must be at most {bounds.max}"
    return None if value.amount else "must be more than zero"
