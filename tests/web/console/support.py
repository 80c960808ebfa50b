"""The console over plain HTTP, and the situations that its tests need."""

import re

from gateway.web.console.router import create_console_router
from tests.support.world import ADMIN_KEY, treat

# Would add an element to any page that let it through.
MARKUP = '"><b id="injected">x</b>'
QUICK_REVIEW = {"gps": {"review_after": 0.2}}
OPERATORS = {"clients": {"operators": {"key": ADMIN_KEY, "scopes": ["admin"]}}}
# The method and an address of every route.
ROUTES = sorted(
    (method, re.sub(r"\{.*?\}", "console.css" if "/static/" in route.path else "gps", route.path))
    for route in create_console_router().routes
    for method in route.methods - {"OPTIONS"}
)


def csrf_in(reply):
    return re.search(r'name="csrf" value="(\w+)"', reply.text)[1]


async def sign_in(http, key=ADMIN_KEY, headers=None, **fields):
    form = {"key": key, "csrf": csrf_in(await http.get("/console/sign-in")), **fields}
    return await http.post("/console/sign-in", data=form, headers=headers)


async def signed_in(running, key=ADMIN_KEY):
    http = running.client()
    assert (await sign_in(http, key)).status_code == 303
    return http


async def submit(http, path, **fields):
    form = {"csrf": csrf_in(await http.get("/console/review")), **fields}
    return await http.post(f"/console/{path}", data=form)


def leads_to(reply):
    assert reply.status_code == 303, reply.text
    return reply.url.join(reply.headers["location"]).raw_path.decode()


async def lost_order(world, **more):
    """An order that never reached GPS, once it is in the review queue. Also its case's id."""
    await world.control["gps"].fault("drop_before", "create_order")
    order = await world.place(treat("gps"), status=202, **more)
    await world.until(order, needs_review=True)
    return order, order["fulfilments"][0]["id"]
