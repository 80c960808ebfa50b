"""Correcting the people on an order. Plain functions of a record: no I/O."""

from msgspec.structs import asdict, replace

from gateway.lib.errors import Conflict
from gateway.orders.model.records import OrderRecord
from providers.calls import given
from schemas.reading import Fault, Invalid
from schemas.requests import ContactUpdate, OrderUpdate, RecipientUpdate


def refuse_if_under_approval(order: OrderRecord) -> None:
    """Refuses to correct an order that needed approval, even once it is placed.

    Otherwise one client could redirect an order that took two to allow.
    """
    if order.hold and order.hold.approval:
        detail = "An approval is for the order as it was placed. Cancel it, and place another."
        raise Conflict("order_needs_approval", detail)


def refuse_another_country(order: OrderRecord, update: OrderUpdate) -> None:
    address = update.recipient.address
    if address and order.recipient.destination not in (None, address.country):
        message = "must stay the country that the order was priced for"
        raise Invalid(Fault("recipient.address.country", message))


def for_provider(order: OrderRecord, update: OrderUpdate) -> OrderUpdate | None:
    """The part of a correction that providers need: the recipient, and a gift's giver, if any."""
    recipient, giver = _recipient_changes(order, update), ContactUpdate()
    if order.options.gift:
        giver = ContactUpdate(name=update.customer.name or order.customer.name)
        if recipient.name:  # providers keep the name as part of the address
            recipient = replace(recipient, address=recipient.address or order.recipient.address)
    if (giver, recipient, update.billing_address) == (ContactUpdate(), RecipientUpdate(), None):
        return None
    return replace(update, customer=giver, recipient=recipient)


def expect_another_recipient(order: OrderRecord, _: float) -> None:
    """Stops a changed recipient from making the provider's order look like a stranger's.

    Commit it before providers are told, since they may apply a correction whose reply is lost.
    """
    for fulfilment in order.parts:
        fulfilment.recipient_may_differ = True


def correct(order: OrderRecord, update: OrderUpdate) -> None:
    # The recipient is corrected first, as it is compared with the customer's old details.
    changes = _recipient_changes(order, update)
    if update.recipient.email or changes.email not in (None, order.recipient.email):
        # An address that follows the customer's is filled in, whoever gave the one before it.
        order.recipient_email_given = update.recipient.email is not None
    order.recipient = replace(order.recipient, **given(**asdict(changes)))
    order.customer = replace(order.customer, **given(**asdict(update.customer)))
    if update.billing_address:
        order.options = replace(order.options, billing_address=update.billing_address)


def _recipient_changes(order: OrderRecord, update: OrderUpdate) -> RecipientUpdate:
    """The recipient's changes, with any name or e-mail address that follows the customer's."""
    inherited = {
        name: getattr(update.customer, name)
        for name in ("name", "email")
        if getattr(update.recipient, name) is None
        and getattr(order.recipient, name) == getattr(order.customer, name)
    }
    return replace(update.recipient, **inherited)
