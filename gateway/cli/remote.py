"""What commands that call a running gateway share."""

import functools
from collections.abc import Callable
from typing import Any

import click
import httpx
import msgspec

from schemas.pages import Problem
from schemas.text import escaped, is_web_url

TIMEOUT = 90


class RequestFailed(click.ClickException):
    """A call to the gateway failed. `problem` is None unless the gateway itself answered."""

    def __init__(self, message: str, problem: Problem | None = None) -> None:
        super().__init__(message)
        self.problem = problem


class Api:
    """A command's client for a running gateway's API."""

    def __init__(self, http: httpx.Client) -> None:
        self.http = http

    def request(
        self, method: str, path: str, *, stream: bool = False, **options: Any
    ) -> httpx.Response:
        """A 2xx reply, or RequestFailed. Takes httpx's options; `params` of None are left out."""
        params = {k: v for k, v in options.pop("params", {}).items() if v is not None}
        try:
            request = self.http.build_request(method, path, params=params, **options)
            reply = self.http.send(request, stream=stream)
            if not reply.is_success:
                reply.read()
        except (httpx.RequestError, httpx.InvalidURL) as error:
            raise RequestFailed(
                f"No answer from {self.http.base_url} ({error or type(error).__name__}). "
                "Check that the gateway is running, and --url."
            ) from error
        if reply.is_success:
            return reply
        try:
            problem = msgspec.json.decode(reply.content, type=Problem)
        except msgspec.DecodeError:
            raise self._not_a_gateway(reply) from None
        raise RequestFailed(
            "\n  ".join(escaped(str(x)) for x in (problem.detail, *problem.errors)), problem
        )

    def call(self, method: str, path: str, **options: Any) -> Any:
        """Like `request`, but returns the decoded body."""
        reply = self.request(method, path, **options)
        try:
            return reply.json() if reply.content else None
        except ValueError:
            raise self._not_a_gateway(reply) from None

    def _not_a_gateway(self, reply: httpx.Response) -> RequestFailed:
        return RequestFailed(
            f"{self.http.base_url} answered {reply.status_code}, but not as a gateway does. "
            "Check --url and any proxy on the way."
        )


def api_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds --url and --key, and passes `api`."""

    @click.option(
        "--url",
        default="http://127.0.0.1:8080",
        envvar="REWARDS_GATEWAY_URL",
        show_default=True,
        show_envvar=True,
        help="Where the gateway runs.",
    )
    @click.option(
        "--key", required=True, envvar="REWARDS_GATEWAY_KEY", show_envvar=True, help="An API key."
    )
    @functools.wraps(command)
    def run(*, url: str, key: str, **options: Any) -> None:
        url, key = url.strip().rstrip("/").removesuffix("/v1"), key.strip()
        if not is_web_url(url):
            raise click.BadParameter("must start with http:// or https://", param_hint="--url")
        if not (key and key.isascii() and key.isprintable()):
            raise click.BadParameter("must be one line of ASCII characters", param_hint="--key")
        headers = {"Authorization": f"Bearer {key}"}
        # To a proxy, loopback is its own machine: HTTP_PROXY must not take the key there.
        direct = dict.fromkeys(("all://localhost", "all://127.0.0.1", "all://[::1]"))
        with httpx.Client(base_url=url, headers=headers, timeout=TIMEOUT, mounts=direct) as http:
            command(api=Api(http), **options)

    return run
