"""Providers' text and links, made safe to show."""

import html
import re
from collections.abc import Iterable

import nh3

from schemas.text import is_web_url

_TAG = re.compile(r"<(/?[a-z][a-z0-9]*(\s[^<>]*)?/?>|!--)", re.IGNORECASE)
_BREAK = re.compile(r"<(br|/?(p|div|li|tr|h[1-6]))\b[^<>]*>", re.IGNORECASE)
_stripped = nh3.Cleaner(tags=set()).clean
_sanitised = nh3.Cleaner(
    tags=nh3.ALLOWED_TAGS - {"img", "area", "map"},
    url_schemes={"http", "https", "mailto"},
    url_relative="deny",
).clean


def plain_text(text: str | None) -> str:
    """The text without its HTML, if any. Providers put HTML and plain text in the same fields."""
    text = text or ""
    if _TAG.search(text):
        text = _stripped(_BREAK.sub("\n", " ".join(text.split())))
    lines = (" ".join(line.split()) for line in html.unescape(text).splitlines())
    return "\n".join(filter(None, lines))


def safe_html(text: str | None) -> str:
    if text and _TAG.search(text):
        return _sanitised(text)
    return html.escape(plain_text(text), quote=False).replace("\n", "<br>")


def web_url(text: str | None) -> str | None:
    """The link if it is http or https: any other kind could run in a caller's page."""
    url = (text or "").strip().replace(" ", "%20")
    return url if is_web_url(url) else None


def web_urls(texts: Iterable[str | None]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(web_url, texts))))
