"""Signing in and out."""

import re
from typing import Any

from litestar import Controller, Request, Response, get, post
from litestar.di import NamedDependency, Provide
from litestar.response import Redirect, Template

from gateway.audit import AuditTrail
from gateway.config import Config
from gateway.lib.errors import Forbidden, TooManyRequests
from gateway.store import Store
from gateway.web.console.addresses import source_of
from gateway.web.console.forms import Fields
from gateway.web.console.guards import requires_csrf_token
from gateway.web.console.links import redirect_to
from gateway.web.console.sessions import ConsoleSession
from gateway.web.console.sign_in_attempts import SignInAttempts
from gateway.web.problems import problem_response

_CONSOLE_PATH = re.compile(r"(/\w[\w.-]*){1,4}", re.ASCII)


async def provide_attempts(
    store: NamedDependency[Store], audit: NamedDependency[AuditTrail]
) -> SignInAttempts:
    return SignInAttempts(store, audit)


class SignInPageController(Controller):
    """The sign-in page, and signing out."""

    path = "/sign-in"
    guards = (requires_csrf_token,)
    dependencies = {"attempts": Provide(provide_attempts)}

    @get()
    async def show_form(
        self, session: NamedDependency[ConsoleSession], fields: NamedDependency[Fields]
    ) -> Template:
        session.begin()
        context = {"problem": None, "then": fields.get("then", "")}
        return Template("sign_in.html", context=context, cookies=session.new_cookies)

    @post()
    async def sign_in(
        self,
        request: Request[Any, Any, Any],
        session: NamedDependency[ConsoleSession],
        attempts: NamedDependency[SignInAttempts],
        config: NamedDependency[Config],
        fields: NamedDependency[Fields],
    ) -> Response[Any]:
        source, then = source_of(request, config.server.trusted_proxies), fields.get("then", "")
        try:
            await attempts.sign_in(session, fields.get("key", "").strip(), source=source)
        except (Forbidden, TooManyRequests) as error:
            refusal = problem_response(error)
            return Template(
                "sign_in.html",
                context={"problem": refusal.content, "then": then},
                status_code=refusal.content.status,
                headers=refusal.headers,
            )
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
