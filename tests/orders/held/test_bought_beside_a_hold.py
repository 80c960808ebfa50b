"""After a restore, one fulfilment may be back on hold when another turns out to be bought."""

from gateway.orders import restoring, transitions
from tests.orders.quoting.test_routing import DEAR, TREAT, routed
from tests.support.ageing import rewrite
from tests.support.holds import ahead
from tests.support.world import gbp, route, treat


async def test_no_limit_stops_the_dearer_purchase_from_being_recorded(world):
    await routed(world, route("gps"), DEAR, limits={"per_day": "25"})
    order = await world.place(TREAT, treat("gps"), send_at=ahead(days=1), status=202)
    reward, card = (each["id"] for each in order["fulfilments"])

    def restore(record, now):
        restoring.mark_possibly_sent(record, now, record.hold.until)
        restoring.hold_again(record, record.get_part(card), now)

    def find(record, now):
        transitions.reroute(record, record.get_part(reward), ["giftpro"], now, current_name=str)

    await rewrite(world, order, restore)
    await rewrite(world, order, find)
    order = await world.read(order)
    assert (order["fulfilments"][0]["provider"], order["total"]) == ("giftpro", gbp("50.00"))
