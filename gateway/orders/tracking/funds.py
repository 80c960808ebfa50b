"""What a provider's order shows of the funds in our account there."""

from gateway.connections import Connection
from gateway.orders.model.records import FulfilmentRecord
from providers.orders import ProviderOrder
from schemas.lifecycle import Status

_PAID_FOR = (Status.PROCESSING, Status.FULFILLED, Status.DELIVERED)


def note_funds(
    connection: Connection,
    fulfilment: FulfilmentRecord,
    seen: ProviderOrder,
    now: float,
    *,
    stopped_units: bool,
) -> None:
    """Call it once `seen` has been applied. It waits for nothing, and is safe to repeat.

    An empty account may accept an order and cancel it later, so acceptance alone proves nothing.
    """
    sent_at, breaker = fulfilment.send_state.last_sent_at, connection.orders.breaker
    if sent_at is None:
        return
    if seen.out_of_funds:
        if stopped_units:  # otherwise the shortage is old news, or another account's
            breaker.out_of_funds(sent_at)
    elif fulfilment.status in _PAID_FOR or (
        fulfilment.status is Status.ACCEPTED
        and (breaker.state.refuses_unfunded or now - sent_at >= connection.settings.review_after)
    ):
        breaker.funded(sent_at)
