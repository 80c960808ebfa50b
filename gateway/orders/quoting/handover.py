"""Who would hand a reward over on a route, or why the route cannot meet the setting. No I/O."""

from gateway.orders.model.handover import EmailOwner, email_owner, recipient_as_given
from gateway.orders.model.records import HandoverPlan, ItemRecord, OrderRecord, Sourcing
from providers.listings import Offer
from schemas.handover import HandoverBy, HandoverMode
from schemas.lifecycle import CodesState
from schemas.reading import Fault
from schemas.requests import OrderOptions

NO_HANDOVER = "no_handover"
_NO_OPTIONS = OrderOptions()


def plan_handover(
    offer: Offer,
    mode: HandoverMode | None,
    email: EmailOwner = EmailOwner.RECIPIENT,
    *,
    options: OrderOptions = _NO_OPTIONS,
    uncarried_message: bool = False,
    field: str = "",
) -> HandoverPlan | Fault:
    """Who hands `offer` over under the setting `mode`, or the fault that rules it out.

    `uncarried_message` says that the item has a message which its provider cannot take. A fault
    of the route itself is reported against `field`.
    """
    posted = offer.is_posted(options.delivery_method)
    is_electronic_voucher = offer.codes is not CodesState.NONE and not posted
    returns_code = offer.codes is CodesState.PENDING
    is_confirmed = options.confirmation_email is not False
    provider_sends = not returns_code or (offer.code_in_confirmation and is_confirmed)

    if not is_electronic_voucher:
        by = HandoverBy.PROVIDER
    elif mode is HandoverMode.PLATFORM:
        if not returns_code:
            return _unmet(field, mode, "the provider sends it, and returns no code")
        by = HandoverBy.PLATFORM
    elif provider_sends:
        by = HandoverBy.PROVIDER
    elif mode is HandoverMode.PROVIDER:
        if offer.code_in_confirmation:
            message = "must not be false, since that e-mail is how the code is sent"
            return Fault("options.confirmation_email", message, "not_supported")
        return _unmet(field, mode, "the provider returns its code, and is not known to send it")
    else:
        by = HandoverBy.GATEWAY if mode is HandoverMode.EMAIL else HandoverBy.PLATFORM

    mails_message = uncarried_message and mode is HandoverMode.EMAIL
    is_emailed = mails_message or (is_electronic_voucher and by is not HandoverBy.PLATFORM)
    if is_emailed and email is EmailOwner.NOBODY:
        fix = "give it, or customer.email if the customer is the recipient"
        return Fault("recipient.email", f"is required to e-mail the reward; {fix}", "required")
    if is_emailed and email is EmailOwner.CUSTOMER and mode is HandoverMode.EMAIL:
        message = "is required: a named recipient's reward is not e-mailed to the customer"
        return Fault("recipient.email", message, "required")
    return HandoverPlan(by=by, mode=mode, posted=posted, mails_message=mails_message)


def replan_fallback(
    order: OrderRecord,
    item: ItemRecord,
    fallback: Sourcing,
    offer: Offer | None,
    mode: HandoverMode,
    *,
    carries_messages: bool,
) -> HandoverPlan | Fault:
    """As `plan_handover`, for a stored fallback: the setting may have changed since it was stored.

    `offer` is None if the catalogue no longer has it.
    """
    if offer is None:
        if fallback.handover and fallback.handover.mode is mode:
            return fallback.handover
        return _unmet("", mode, "it is not in the catalogue, so that cannot be told")
    uncarried_message = bool(item.message) and not carries_messages
    if uncarried_message and mode is not HandoverMode.EMAIL:
        return _unmet("", mode, "the provider cannot carry the message")
    email = email_owner(recipient_as_given(order), order.customer)
    return plan_handover(
        offer, mode, email, options=order.options, uncarried_message=uncarried_message
    )


def _unmet(field: str, mode: HandoverMode, why: str) -> Fault:
    return Fault(field, f'does not meet handover = "{mode}": {why}', NO_HANDOVER)
