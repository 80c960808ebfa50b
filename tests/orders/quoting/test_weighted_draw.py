"""A weighted reward's route is drawn from the recipient."""

from collections import Counter

import pytest

from gateway.orders.quoting.basket import Basket
from schemas.requests import Customer, ItemRequest, OrderRequest, Recipient
from tests.orders.quoting.test_routing import TREAT, provider_of, routed
from tests.support.holds import ahead, released
from tests.support.world import ADDRESS, CUSTOMER, gbp, route

PEOPLE = 2000


async def split(world, **weights):
    routes = (route(name, weight=weight) for name, weight in weights.items())
    await routed(world, *routes, strategy="weighted")


def drawn(world, field="id"):
    """The route of each of many people, who differ only in that field. One customer orders."""
    gateway = world.gateway
    view = gateway.catalogues.view(gateway.config.programmes["staff"])

    def route_of(number):
        recipient = Recipient(country="GB", **{field: f"person-{number}@example.com"})
        request = OrderRequest(
            customer=Customer(**CUSTOMER), recipient=recipient, items=[ItemRequest(**TREAT)]
        )
        return Basket(request, view, gateway.connections, ordering=False).items[0].sourcing

    return [route_of(number) for number in range(PEOPLE)]


@pytest.mark.parametrize("field", ["id", "email", "name"])
async def test_the_shares_come_out_right_over_many_people(world, field):
    await split(world, gps=3, giftpro=1, rewardops=0)
    shares = Counter(each.provider for each in drawn(world, field))
    assert shares.keys() == {"gps", "giftpro"}
    assert shares["gps"] / PEOPLE == pytest.approx(0.75, abs=0.03)


async def test_two_routes_at_one_provider_each_get_their_share(world):
    routes = route("giftpro", weight=3), route("giftpro", value=gbp("11"))
    await routed(world, *routes, strategy="weighted")
    shares = Counter(each.value.amount for each in drawn(world))
    assert shares[10] / PEOPLE == pytest.approx(0.75, abs=0.03)


async def test_raising_one_share_only_moves_people_towards_it(world):
    await split(world, gps=5, rewardops=1, giftpro=4)
    before = drawn(world)
    await split(world, giftpro=4, rewardops=3, gps=5)
    moved_to = [new.provider for old, new in zip(before, drawn(world), strict=True) if old != new]
    assert set(moved_to) == {"rewardops"}
    assert len(moved_to) / PEOPLE == pytest.approx(3 / 12 - 1 / 10, abs=0.03)


async def test_a_quote_its_order_and_the_release_agree(world):
    await split(world, gps=1, giftpro=1)
    seen = set()
    for number in range(8):
        recipient = {"id": f"e-{number}", "address": ADDRESS}
        quote = (await world.quote(TREAT, recipient=recipient, customer=CUSTOMER)).json()
        order = await world.place(TREAT, recipient=recipient, send_at=ahead(days=1), status=202)
        seen.add(provider := quote["items"][0]["provider"])
        assert provider_of(order) == provider_of(await released(world, order)) == provider
    assert seen == {"gps", "giftpro"}


async def test_a_quote_is_an_estimate_only_if_it_does_not_say_who_it_is_for(world):
    routes = route("giftpro"), route("giftpro", value=gbp("11"))
    await routed(world, *routes, strategy="weighted")
    assert (await world.quote(TREAT)).json()["estimate"]
    assert not (await world.quote(TREAT, customer=CUSTOMER)).json()["estimate"]
