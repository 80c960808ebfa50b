"""What a top-up costs the programme."""

from gateway.config import ProgrammeSettings
from gateway.ledger.postings import Charge, Charges, Place
from gateway.lib.errors import Unprocessable
from gateway.operations.records import OperationRecord
from schemas.money import Money
from schemas.operations import OperationKind


def charge_for(amount: Money, programme: ProgrammeSettings) -> Money:
    """In the programme's currency, with no markup. Raises Unprocessable if it is too large."""
    most, approval = programme.limits.per_top_up, programme.approval
    if most is None and approval is None and amount.currency not in programme.exchange_rates:
        return amount
    currency, rate = programme.exchange(amount.currency)
    charged = Money.rounded(amount.amount * rate, currency)
    if most is not None and charged.amount > most:
        limit = Money.rounded(most, currency)
        detail = f"This top-up, {charged}, is over the programme's limits.per_top_up of {limit}."
        raise Unprocessable("spend_limit_exceeded", detail)
    # A top-up cannot wait for approval, so it must not be a way around the approval threshold.
    if approval and charged.amount > approval.above:
        limit = Money.rounded(approval.above, currency)
        detail = f"This top-up, {charged}, is over approval.above, {limit}. Place an order instead."
        raise Unprocessable("approval_required", detail)
    return charged


def charges_of(operation: OperationRecord) -> Charges | None:
    """A top-up costs its amount once it is known to have been made."""
    amount = operation.charged or operation.amount
    if operation.kind is not OperationKind.TOP_UP or amount is None:
        return None
    charge = Charge(amount.minor_units, None, amount.minor_units, None)
    made = (step for step in operation.parts if step.succeeded)
    return Charges(
        {(None, Place(step.provider, None, amount.currency)): charge for step in made},
        is_top_up=True,
    )
