"""Templates, and how values are written in them."""

from collections.abc import Iterable
from datetime import UTC, datetime
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context
from jinja2.runtime import Context

from gateway.ledger.records import as_datetime
from gateway.web.console.visits import Screen, Visit, address
from schemas.text import is_web_url

# An address names one of these, so a link cannot put words of its own on a page.
_DONE = {
    "paused": "Paused. Every replica stops sending to it within a second.",
    "resumed": "Resumed. Its queued orders are being sent.",
    "refresh": "A refresh of its catalogue is due.",
    "decided": "Your decision is recorded.",
    "replayed": "The replay is queued. Reload to see its attempts.",
    "enabled": "Enabled. Delivery resumes where it stopped.",
    "expired": "Your session had ended, so nothing was changed. Sign in and try again.",
    "signed-out": "You are signed out.",
}
_TONES = {
    "good": ("fulfilled", "delivered", "succeeded", "active", "healthy"),
    "busy": ("queued", "accepted", "processing", "cancel_requested", "return_requested"),
    "warn": (
        "unconfirmed",
        "needs_review",
        "needs_attention",
        "slow",
        "slowed",
        "throttled",
        "paused",
        "some_errors",
    ),
    "plain": ("cancelled", "returned", "refunded", "idle", "unavailable"),
}


def render(screen: Screen, visit: Visit, *, root: str, done: str | None) -> bytes:
    def url(*segments: str, **query: object) -> str:
        return root + address(*segments, **query)

    page = _templates.get_template(screen.template).render(
        screen.values,
        url=url,
        now=as_datetime(visit.gateway.store.now()),
        operator=visit.operator,
        csrf=visit.session.csrf_token,
        fields=visit.fields,
        programmes=list(visit.gateway.config.programmes),
        notice=_DONE.get(done or ""),
    )
    return page.encode(errors="replace")


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


@pass_context
def _age(context: Context, moment: datetime) -> str:
    return duration(max(round((context["now"] - moment).total_seconds()), 1))


def _utc(moment: datetime, layout: str = "%d %b %Y, %H:%M:%S") -> str:
    return moment.astimezone(UTC).strftime(layout)


def _origin(url: str) -> str:
    """A receiver's path or query may hold a token."""
    return "{0.scheme}://{0.netloc}".format(urlsplit(url))


def _words(code: str) -> str:
    return code.replace("_", " ").capitalize()


def _worded(codes: Iterable[str]) -> list[tuple[str, str]]:
    return [(_words(code), code) for code in codes]


def _verbatim(names: Iterable[str]) -> list[tuple[str, str]]:
    return [(name, name) for name in names]


def _tone(state: str) -> str:
    if state.startswith("partially"):
        return "warn"
    return next((tone for tone, states in _TONES.items() if state in states), "bad")


_templates = Environment(
    loader=PackageLoader("gateway.web.console"),
    autoescape=True,
    undefined=StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(
    age=_age, duration=duration, origin=_origin, tone=_tone, utc=_utc, words=_words
)
# These two make the choices of a <select>.
_templates.filters.update(worded=_worded, verbatim=_verbatim)
_templates.tests.update(web_url=is_web_url)
