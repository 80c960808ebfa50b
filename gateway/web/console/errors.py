"""Exception handlers: a browser gets a page where an API client would get a problem document."""

from typing import Any

from litestar import Request
from litestar.response import Redirect, Template

from gateway.lib.errors import NotFound
from gateway.web.console.guards import SignInRequired
from gateway.web.console.headers import SECURITY_HEADERS
from gateway.web.console.links import ROOT, redirect_to
from gateway.web.problems import problem_for


def problem_page(_: Request[Any, Any, Any], error: Exception) -> Template:
    problem = problem_for(error)
    return Template("problem.html", context={"problem": problem}, status_code=problem.status)


def redirect_to_sign_in(request: Request[Any, Any, Any], _: SignInRequired) -> Redirect:
    if request.method == "POST":
        return redirect_to(request, "sign-in", done="expired")
    return redirect_to(request, "sign-in", then=request.scope["path"].removeprefix(ROOT))


def missing_page(request: Request[Any, Any, Any]) -> Template | None:
    """The console's error page for an unmatched request, or None if it is not under /console.

    The app's exception handler calls this, since such a request reaches no router.
    """
    if not request.scope["path"].startswith(f"{ROOT}/"):
        return None
    page = problem_page(request, NotFound("page"))
    page.headers.update(SECURITY_HEADERS)
    return page
