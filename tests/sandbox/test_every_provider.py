"""The ledger, faults and controls, which work alike for all three."""

import asyncio
import re

import httpx
import pytest

from gateway.sandbox import Sandbox
from tests.sandbox.vendor_requests import ORDER_LISTS, PLACE, PRODUCT_LISTS
from tests.support.sandbox import Control
from tests.support.waiting import eventually


@pytest.fixture(params=PLACE)
def kind(request):
    return request.param


async def test_the_same_request_twice_buys_twice(api, control, kind):
    replies = [await PLACE[kind](api) for _ in range(2)]
    assert [reply.status_code for reply in replies] == [200, 200], replies[0].text
    first, second = await control.ledger("ref1")
    assert first["id"] != second["id"]
    assert (first["units"], await control.calls("create_order")) == (2, 2)


async def test_a_wrong_credential_buys_nothing(api, control, kind):
    api.auth = ("someone", "else")
    assert (await PLACE[kind](api)).status_code == (403 if kind == "gps" else 401)
    assert await control.ledger() == []


async def test_each_fault_makes_the_order_or_not_as_documented(api, control, kind):
    broken = httpx.TransportError
    for fault, outcome, made in [
        ("latency", 200, 1),
        ("html", 200, 1),
        ("error_before", 500, 0),
        ("error_after", 500, 1),
        ("rate_limit", 429, 0),
        ("refuse", 422 if kind == "gps" else 400, 0),
        ("drop_before", broken, 0),
        ("drop_after", broken, 1),
        ("hang", broken, 0),
        ("hang_after", broken, 1),
        ("cut_off", broken, 1),
        ("expire_token", 403 if kind == "gps" else 401, 0),
    ]:
        await control.reset()
        await control.fault(fault, seconds=0.01)
        if outcome is broken:
            with pytest.raises(broken):
                await PLACE[kind](api)
        else:
            assert (await PLACE[kind](api)).status_code == outcome, fault
        assert len(await control.ledger()) == made, fault


async def test_a_fault_waits_for_its_delay(api, control, kind):
    await control.fault("rate_limit", "create_order", delay=0.01)
    await control.fault("rate_limit", "create_order", delay=3600)
    assert (await PLACE[kind](api)).status_code == 429
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(PLACE[kind](api), 0.1)


async def test_a_late_commit_appears_after_the_caller_has_given_up(api, control, kind):
    await control.fault("late_commit", seconds=3600)
    await control.fault("late_commit", seconds=0.01, status=504)
    with pytest.raises(httpx.TransportError):
        await PLACE[kind](api)
    assert await control.ledger() == []
    assert (await PLACE[kind](api)).status_code == 504
    assert len(await eventually(control.ledger)) == 1


async def test_a_hidden_reference_shows_only_in_the_ledger(api, control, kind):
    await control.fault("hide_reference")
    assert "ref1" not in (await PLACE[kind](api)).text
    assert "ref1" not in (await api.get(ORDER_LISTS[kind])).text
    (entry,) = await control.ledger("ref1")
    await control.set_status(entry["id"], hide_reference=False)
    assert "ref1" in (await api.get(ORDER_LISTS[kind])).text


async def test_a_seed_repeats_its_faults(api, control, kind):
    async def run():
        await control.clear_faults()
        await control.fault("error_before", probability=0.5, seed=3)
        return [(await api.get(ORDER_LISTS[kind])).status_code for _ in range(12)]

    first = await run()
    assert set(first) == {200, 500}
    assert await run() == first


async def test_one_seed_gives_each_provider_dice_of_its_own(sandbox):
    patterns = set()
    for kind, path in ORDER_LISTS.items():
        await Control(sandbox.control_url, kind).fault("error_before", probability=0.5, seed=3)
        base_url = sandbox.connections[kind]["base_url"]
        async with httpx.AsyncClient(base_url=base_url, trust_env=False) as client:
            patterns.add(tuple([(await client.get(path)).status_code == 500 for _ in range(20)]))
    assert len(patterns) == 3


async def test_a_faulted_write_is_on_record_though_it_bought_nothing(api, control, kind):
    await control.fault("error_before", times=2)
    await api.get(ORDER_LISTS[kind])
    await PLACE[kind](api)
    (write,) = await control.faulted_writes()
    assert (write["kind"], write["operation"]) == ("error_before", "create_order")
    assert "ref1" in str(write["request"])


async def test_content_faults_change_one_reply_and_not_the_state(api, control, kind):
    good = (await api.get(PRODUCT_LISTS[kind])).text
    for fault in ("malformed_product", "empty_page"):
        await control.fault(fault)
        assert (await api.get(PRODUCT_LISTS[kind])).text != good
        assert (await api.get(PRODUCT_LISTS[kind])).text == good
    await control.fault("unknown_status", word="levitating")
    assert "levitating" in (await PLACE[kind](api)).text
    assert "levitating" not in str(await control.ledger())


async def test_a_provider_comes_back_on_its_port_with_its_orders(api, control, kind):
    await PLACE[kind](api)
    await control.refuse_connections()
    with pytest.raises(httpx.ConnectError):
        await PLACE[kind](api)
    await control.accept_connections()
    assert "ref1" in (await api.get(ORDER_LISTS[kind])).text


async def test_the_timer_takes_an_order_to_the_end(api, control, kind):
    await control.advance_after(0.01)
    await PLACE[kind](api)
    end = {"gps": "dispatched", "rewardops": "DELIVERED", "giftpro": "Complete"}[kind]

    async def finished():
        return (await control.ledger())[0]["status"] == end

    await eventually(finished)


async def test_products_can_be_edited_removed_and_generated(api, control, kind):
    products = await control.products()
    key = products[0].get("id") or products[0]["productID"]
    await control.edit_product(key, name="Renamed thing")
    assert "Renamed thing" in (await api.get(PRODUCT_LISTS[kind])).text
    await control.remove_product(key)
    assert "Renamed thing" not in (await api.get(PRODUCT_LISTS[kind])).text
    await control.add_product(products[0])
    assert await control.generate_products(200) == {"products": len(products) + 200}


async def test_pictures_are_served_without_a_credential(api, kind):
    url = re.search(r'http://[^"]+\.svg', (await api.get(PRODUCT_LISTS[kind])).text)[0]
    api.auth = ("someone", "else")
    assert (await api.get(url)).headers["Content-Type"].startswith("image/svg+xml")


async def test_a_mistyped_fault_is_refused_with_the_choices(control):
    with pytest.raises(AssertionError, match=r"400.*create_order"):
        await control.fault("hang", "make_order")


async def test_leaving_closes_every_port():
    async with Sandbox() as sandbox:
        urls = [sandbox.control_url, *(each["base_url"] for each in sandbox.connections.values())]
    assert len(set(urls)) == 4
    async with httpx.AsyncClient(trust_env=False) as client:
        for url in urls:
            with pytest.raises(httpx.ConnectError):
                await client.get(url)
