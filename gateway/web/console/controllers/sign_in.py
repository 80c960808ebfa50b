"""Signing in and out."""

import re
from typing import Any

import structlog
from litestar import Controller, Request, Response, get, post
from litestar.di import NamedDependency
from litestar.response import Redirect, Template

from gateway.web.console.forms import Fields
from gateway.web.console.guards import requires_csrf_token
from gateway.web.console.links import redirect_to
from gateway.web.console.sessions import ConsoleSession

_CONSOLE_PATH = re.compile(r"(/\w[\w.-]*){1,4}", re.ASCII)

log = structlog.get_logger()


class SignInPageController(Controller):
    path = "/sign-in"
    guards = (requires_csrf_token,)

    @get()
    async def show_form(
        self, session: NamedDependency[ConsoleSession], fields: NamedDependency[Fields]
    ) -> Template:
        session.begin()
        context = {"refused": False, "then": fields.get("then", "")}
        return Template("sign_in.html", context=context, cookies=session.new_cookies)

    @post()
    async def sign_in(
        self,
        request: Request[Any, Any, Any],
        session: NamedDependency[ConsoleSession],
        fields: NamedDependency[Fields],
    ) -> Response[Any]:
        client, then = await session.sign_in(fields.get("key", "")), fields.get("then", "")
        if client is None:
            log.warning("console_sign_in_refused")
            context = {"refused": True, "then": then}
            return Template("sign_in.html", context=context, status_code=403)
        log.info("console_signed_in", client=client.name)
        segments = then.split("/")[1:] if _CONSOLE_PATH.fullmatch(then) else []
        response = redirect_to(request, *segments)
        response.cookies += session.new_cookies
        return response


@post("/sign-out", open_to_readers=True)
async def sign_out(
    request: Request[Any, Any, Any], session: NamedDependency[ConsoleSession]
) -> Redirect:
    await session.sign_out()
    response = redirect_to(request, "sign-in", done="signed-out")
    response.cookies += session.new_cookies
    return response
