"""What a caller sends to quote or to order.

Every struct omits its defaults when encoded, so a field added later leaves the fingerprints of
earlier requests unchanged.
"""

import re
from datetime import datetime
from typing import Annotated, Literal

import msgspec
from msgspec.structs import replace

from schemas.addresses import check_postcode, clean_line, clean_postcode
from schemas.money import WrittenMoney
from schemas.places import CountryCode
from schemas.reading import Fault, Invalid, between, exact_time, read_by, rule, sized, unchecked
from schemas.text import Email, Label, Paragraph, Phone, limited

MAX_ITEMS = 100
MAX_QUANTITY = 1000
MAX_METADATA = 10

METADATA_KEY = re.compile(r"[A-Za-z][A-Za-z0-9_.-]{0,39}")
# A report's row has a metadata key beside these.
REPORT_COLUMNS = frozenset(
    {"provider", "month", "reward", "customer", "client", "total", "points", "orders", "top_ups"}
)


def _metadata(entries: dict[str, str]) -> dict[str, str]:
    if len(entries) > MAX_METADATA:
        raise ValueError(f"must have at most {MAX_METADATA} entries")
    for key in entries:
        if not METADATA_KEY.fullmatch(key):
            fix = "name it with up to 40 letters, digits and _ . -, starting with a letter"
            raise Invalid(Fault(key[:60], f"is not a usable key; {fix}"))
        if key in REPORT_COLUMNS:
            raise Invalid(Fault(key, f"is a column of reports; use another key, such as {key}_ref"))
    return {key: value for key, value in entries.items() if value}


Metadata = Annotated[dict[str, Label], rule(_metadata, maxProperties=MAX_METADATA)]
_Line = Annotated[str, rule(clean_line, earlier=unchecked), limited(200)]
_Postcode = Annotated[Label, rule(clean_postcode, earlier=unchecked)]


class Written(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The base of what a caller writes."""


class Address(Written, frozen=True, kw_only=True):
    """A quote needs only `country`."""

    company: _Line | None = None
    line1: _Line | None = None
    line2: _Line | None = None
    city: _Line | None = None
    region: Label | None = None
    postcode: _Postcode | None = None
    country: CountryCode


def _address(address: Address) -> Address:
    try:
        check_postcode(address.country, address.postcode or "")
    except ValueError as error:
        raise Invalid(Fault("postcode", str(error))) from error
    return address


WrittenAddress = Annotated[Address, rule(_address, earlier=unchecked)]


class Customer(Written, frozen=True, kw_only=True):
    """Who orders. An order needs `id` and `name`."""

    id: Label | None = None
    name: Label | None = None
    email: Email | None = None
    phone: Phone | None = None


class Recipient(Written, frozen=True, kw_only=True):
    """Who gets the reward. Name, e-mail and phone default to the customer's.

    `id` is your own, for a programme's limits per recipient. No provider is given it.
    """

    id: Label | None = None
    name: Label | None = None
    email: Email | None = None
    phone: Phone | None = None
    age: Annotated[int, between(0, 130)] | None = None
    address: WrittenAddress | None = None
    country: CountryCode | None = None

    @property
    def destination(self) -> str | None:
        return self.address.country if self.address else self.country

    def defaulting_to(self, customer: Customer) -> "Recipient":
        return replace(
            self,
            name=self.name or customer.name,
            email=self.email or customer.email,
            phone=self.phone or customer.phone,
        )


class ItemRequest(Written, frozen=True, kw_only=True):
    """A variant by its id, or a named reward. `value` is for either with a `value_range`."""

    variant: Label | None = None
    reward: Label | None = None
    quantity: Annotated[int, between(1, MAX_QUANTITY)] = 1
    value: WrittenMoney | None = None
    options: dict[Label, Label] = {}
    message: Paragraph | None = None
    points: Annotated[int, between(0, 10**12)] | None = None

    def __post_init__(self) -> None:
        if (self.variant is None) == (self.reward is None):
            raise Invalid(Fault("variant", "give either a variant or a reward", "required"))


class OrderOptions(Written, frozen=True, kw_only=True):
    """Extras for an order. Each is refused, never dropped, where the provider cannot honour it."""

    delivery_instructions: Paragraph | None = None
    gift: bool = False
    programme_ref: Label | None = None
    billing_address: WrittenAddress | None = None
    complimentary: bool = False
    confirmation_email: bool | None = None
    delivery_method: Label | None = None


class OrderRequest(Written, frozen=True, kw_only=True):
    """A basket. A quote needs only `items` and the recipient's country.

    With `send_at`, up to a year ahead, the order is held until then. A past time means now.
    A date with no time and offset is refused.
    """

    reference: Label | None = None
    customer: Customer = Customer()
    recipient: Recipient = Recipient()
    items: Annotated[list[ItemRequest], sized(1, MAX_ITEMS)]
    options: OrderOptions = OrderOptions()
    payment_status: Literal["paid", "pending"] = "paid"
    payment_notes: Paragraph | None = None
    max_total: WrittenMoney | None = None
    metadata: Metadata = {}
    send_at: Annotated[datetime, read_by(exact_time)] | None = None


class ContactUpdate(Written, frozen=True, kw_only=True):
    name: Label | None = None
    email: Email | None = None


class RecipientUpdate(ContactUpdate, frozen=True, kw_only=True):
    address: WrittenAddress | None = None


class OrderUpdate(Written, frozen=True, kw_only=True):
    """A correction to an order's customer or recipient.

    What is left out stays as it is. A recipient's detail that matches the customer's changes with
    it.
    """

    customer: ContactUpdate = ContactUpdate()
    recipient: RecipientUpdate = RecipientUpdate()
    billing_address: WrittenAddress | None = None

    def __post_init__(self) -> None:
        given = (self.customer, self.recipient, self.billing_address)
        if given == (ContactUpdate(), RecipientUpdate(), None):
            raise ValueError("nothing to change: give customer, recipient or billing_address")
