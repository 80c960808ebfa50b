"""Signing in and out."""

import re

import structlog

from gateway.web.console.visits import Pages, Redirect, Screen, Visit, address

pages = Pages()

log = structlog.get_logger()


@pages("GET", "/sign-in", public=True)
async def sign_in_form(visit: Visit) -> Screen:
    visit.session.begin()
    return Screen("sign_in.html", {"refused": False})


@pages("POST", "/sign-in", public=True)
async def sign_in(visit: Visit) -> Screen | Redirect:
    client = await visit.session.sign_in(visit.fields.pop("key", ""))
    if client is None:
        log.warning("console_sign_in_refused")
        return Screen("sign_in.html", {"refused": True}, status=403)
    log.info("console_signed_in", client=client.name)
    then = visit.fields.get("then", "")
    return Redirect(then if re.fullmatch(r"(/\w[\w.-]*){1,4}", then, re.ASCII) else address())


@pages("POST", "/sign-out")
async def sign_out(visit: Visit) -> Redirect:
    await visit.session.sign_out()
    return Redirect(address("sign-in", done="signed-out"))
