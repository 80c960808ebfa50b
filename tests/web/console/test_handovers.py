from tests.support.handovers import wait_longer
from tests.support.world import CUSTOMER, READER_KEY, treat
from tests.web.console.support import MARKUP, signed_in


async def test_overdue_codes_are_listed_without_the_code_or_the_person(world):
    order = await world.place(treat("giftpro"), reference=MARKUP)
    await world.until(order, lambda order: order["items"][0]["codes"] == "ready")
    http = await signed_in(world.running, READER_KEY)
    assert "No code is overdue" in (await http.get("/console/handovers")).text

    await wait_longer(world, order, 2 * 86400)
    assert "With a code not handed over" in (await http.get("/console/")).text
    page = (await http.get("/console/handovers")).text
    assert (order["id"] in page, "By the platform: waiting" in page) == (True, True)
    assert "No e-mail has failed" in (await http.get("/console/handovers?state=failed")).text
    detail = (await http.get(f"/console/orders/{order['id']}")).text
    assert "Hand-over by the platform: waiting" in detail
    (code,) = await world.codes(order)
    assert not any(text in page for text in (code["value"], MARKUP, CUSTOMER["name"]))
