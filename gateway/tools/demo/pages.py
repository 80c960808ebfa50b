"""Opens the console and the API reference as a browser would, to show that they are installed."""

import re

import httpx

from gateway.tools.demo.environment import MAX_WAIT, DemoFailed
from gateway.tools.demo.settings import OPERATOR_KEY

_PAGES = (
    "/console",
    "/console/orders",
    "/console/review",
    "/console/webhooks",
    "/console/catalogue",
    "/docs",
)
_OWN_FILES = re.compile(r'(?:href|src|data-url)="([^":]+\.(?:css|js|json|svg))"')


async def check_pages(url: str) -> None:
    """Raises DemoFailed unless each page answers, and each of the gateway's files that it names."""
    async with httpx.AsyncClient(base_url=url, timeout=MAX_WAIT, trust_env=False) as browser:

        async def fetch(address: httpx.URL | str) -> httpx.Response:
            reply = await browser.get(address)
            if reply.status_code != 200:
                raise DemoFailed(f"{reply.url} answered {reply.status_code}.")
            return reply

        form = await fetch("/console/sign-in")
        [csrf] = re.findall(r'name="csrf" value="(\w+)"', form.text)
        await browser.post(form.url, data={"key": OPERATOR_KEY, "csrf": csrf})
        pages = [await fetch(path) for path in _PAGES]
        for file in {p.url.join(name) for p in pages for name in _OWN_FILES.findall(p.text)}:
            await fetch(file)
