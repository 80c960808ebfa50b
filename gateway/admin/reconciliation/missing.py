"""Confirming that orders which a provider's list lacks are missing there.

A list can be cut short, lag, or be another account's. So each such order is asked for again, with
a control: an order of ours that the provider must have. If that is not shown, nothing is proved.
"""

from collections.abc import Sequence

from gateway.admin.reconciliation.differences import case_state
from gateway.admin.reconciliation.owners import Owner
from gateway.connections import Connection
from gateway.ledger.records import name_in, sortable
from gateway.ledger.registry import Registry
from gateway.orders.repository import OrderRepository, referenced_at
from providers.calls import read_each
from providers.decoding import requiring_whole_lists
from providers.errors import ReadFailed
from providers.matching import CLOCK_SLACK
from providers.orders import ProviderOrder
from schemas.features import Feature
from schemas.review import ReviewReason

# If more orders than this are missing at once, the list is likelier at fault than they are.
MOST_MISSING = 20
# A fulfilment with a case for one of these is already known to be missing.
MISSING_REASONS = (ReviewReason.MISSING, ReviewReason.MISMATCH)

_CONTROLS_TRIED = 100


async def control_before(
    unlisted: Sequence[Owner], orders: OrderRepository, registry: Registry
) -> Owner | None:
    """Picks a control: the last order sent before all the unlisted ones.

    A list that does not reach back as far as those orders leaves the control out too.
    """
    prefix = referenced_at(unlisted[0].part.provider)
    before = sortable(min(owner.first_sent_at for owner in unlisted).timestamp())
    earlier = await orders.index.merge(
        registry.programmes, [prefix], after=before, limit=_CONTROLS_TRIED, newest_first=True
    )
    for position, programme in earlier:
        for versioned, part in await orders.load_parts(programme, [name_in(position)]):
            if not case_state(part, *MISSING_REASONS):
                return Owner(versioned, part)
    return None


async def ask_again(
    connection: Connection, unlisted: Sequence[Owner], control: Owner | None
) -> list[ProviderOrder | None]:
    """What the provider shows under the id of each. Raises ReadFailed if that proves nothing."""
    if control is None:
        raise incomplete(len(unlisted), "and shows none of ours to check it by")
    with requiring_whole_lists():
        *shown, of_control = await _read(connection, [*unlisted, control])
    if not (of_control and control.is_shown_by(of_control)):
        id = control.part.provider_order_id
        raise incomplete(len(unlisted), f"and order {id}, asked for to check it by, is not shown")
    return shown


def incomplete(lacking: int, why: str) -> ReadFailed:
    return ReadFailed("incomplete_list", f"the list lacks {lacking:,} of our orders, {why}")


async def read_one(connection: Connection, owner: Owner) -> ProviderOrder | None:
    id = str(owner.part.provider_order_id)
    return await connection.adapter.read_order(id, since=owner.first_sent_at)


async def _read(connection: Connection, wanted: Sequence[Owner]) -> list[ProviderOrder | None]:
    if not connection.supports(Feature.ORDER_FEED):
        return await read_each(lambda owner: read_one(connection, owner), wanted)
    # A provider with a feed may have no read of one order. And a control vouches only for the reply
    # that it came in, so one list is read for all.
    since = min(owner.first_sent_at for owner in wanted) - CLOCK_SLACK
    listed = {seen.id: seen for seen in await connection.adapter.changed_orders(since)}
    return [listed.get(str(owner.part.provider_order_id)) for owner in wanted]
