"""A client with `admin:read` sees the console and can do nothing in it."""

import html
import re

from tests.support.world import ADDRESS, CUSTOMER, READER_KEY, treat
from tests.web.console.support import ROUTES, csrf_in, leads_to, lost_order, signed_in, submit

# A search is a POST so that its text stays out of the address.
NOT_ACTIONS = {"/console/sign-in", "/console/sign-out", "/console/orders"}


async def test_every_action_is_refused(shared):
    reader = await signed_in(shared.running, READER_KEY)
    form = {"csrf": csrf_in(await reader.get("/console")), "reason": "Trying", "by": "A reader"}
    actions = [(m, path) for m, path in ROUTES if m not in ("GET", "HEAD")]

    for method, path in actions:
        if path not in NOT_ACTIONS:
            reply = await reader.request(method, path, data=form)
            assert (reply.status_code, "scope_missing" in reply.text) == (403, True), path
    assert len(actions) > len(NOT_ACTIONS)
    assert shared.gateway.connections.pause_of("gps") is None


async def test_pages_open_with_no_action_no_code_and_no_personal_details(shared, http):
    order = await shared.place(treat("giftpro"))
    (code,) = await shared.codes(order)
    _, case = await lost_order(shared)
    reader = await signed_in(shared.running, READER_KEY)
    pages = {path for method, path in ROUTES if method == "GET" and "gps" not in path}
    pages |= {f"/console/orders/{order['id']}", f"/console/review/{case}"}
    pages |= {"/console/webhooks/staff/hr"}

    def actions_on(page):
        targets = re.findall(
            r'<form[^>]*method="post"[^>]*action="([^"]+)"(.*?)</form>', page.text, re.S
        )
        pressable = {html.unescape(target) for target, form in targets if "<button" in form}
        return {page.url.join(target).path for target in pressable} - NOT_ACTIONS

    for path in pages:
        page = await reader.get(path)
        assert page.status_code == 200, path
        assert not actions_on(page), path
        for private in (code["value"], CUSTOMER["name"], CUSTOMER["email"], ADDRESS["line1"]):
            assert private not in page.text, path
    assert case in (await reader.get("/console/review")).text
    assert "Pause…" not in (await reader.get("/console")).text
    assert actions_on(await http.get("/console/review")) == {"/console/review"}


async def test_a_reader_can_search_and_sign_out(shared):
    order = await shared.place(treat("gps"))
    reader = await signed_in(shared.running, READER_KEY)

    assert leads_to(await submit(reader, "orders", text=order["id"])).endswith(order["id"])
    assert leads_to(await submit(reader, "sign-out")).endswith("done=signed-out")


async def test_a_reload_that_leaves_only_reading_applies_to_an_open_session(world):
    http = await signed_in(world.running)
    await world.reconfigure(clients={"operators": {"scopes": ["admin:read"], "suppliers": None}})

    assert (await submit(http, "providers/gps/pause", reason="Trying")).status_code == 403
