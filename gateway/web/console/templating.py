"""The template engine: the functions and filters that every template can use."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined, Template, pass_context
from litestar.plugins.jinja import JinjaTemplateEngine
from litestar.template import TemplateConfig

from gateway.config import Scope
from gateway.ledger.records import as_datetime
from gateway.lib.drill import DRILL_NOTICE
from gateway.lib.version import VERSION
from gateway.web.console.links import page_url
from gateway.web.console.sessions import session_of
from gateway.web.dependencies import current_store
from schemas.money import Money
from schemas.text import is_web_url

Context = Mapping[str, Any]

# A URL can only name one of these notices, so a link cannot put words of its own on a page.
NOTICES = {
    "order_refreshed": "This is the order as its providers show it now.",
    "order_not_refreshed": "A provider could not be read, so this may be out of date.",
    "email_queued": "The e-mail is queued. Reload to see whether the relay took it.",
    "paused": "Paused. Every gateway stops sending to it within a second.",
    "resumed": "Resumed. Its queued orders are being sent.",
    "refresh": "A refresh of its catalogue is due.",
    "decided": "Your decision is recorded.",
    "replayed": "The replay is queued. Reload to see its attempts.",
    "enabled": "Enabled. Delivery resumes where it stopped.",
    "delivering": "Resumed. The events that waited are being delivered.",
    "expired": "Your session had ended, so nothing was changed. Sign in and try again.",
    "signed-out": "You are signed out.",
}
_TONES = {
    "good": ("fulfilled", "delivered", "succeeded", "active", "healthy", "agrees", "sent"),
    "busy": (
        "held",
        "waiting",
        "queued",
        "accepted",
        "processing",
        "cancel_requested",
        "return_requested",
    ),
    "warn": (
        "unconfirmed",
        "needs_review",
        "needs_attention",
        "slow",
        "slowed",
        "throttled",
        "paused",
        "some_errors",
        "differs",
    ),
    "plain": ("cancelled", "returned", "refunded", "idle", "unavailable", "recovered"),
}


def create_template_config() -> TemplateConfig[JinjaTemplateEngine]:
    environment = Environment(
        loader=PackageLoader("gateway.web.console"),
        autoescape=True,
        undefined=StrictUndefined,
        auto_reload=False,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.template_class = _EncodableTemplate
    environment.filters.update(
        age=_age,
        duration=duration,
        money=_money,
        origin=_origin,
        tone=_tone,
        utc=_utc,
        words=_words,
    )
    # These two make the choices of a <select>.
    environment.filters.update(worded=_worded, verbatim=_verbatim)
    environment.globals.update(gateway_version=VERSION)
    environment.tests.update(web_url=is_web_url)
    engine = JinjaTemplateEngine.from_environment(environment)
    engine.register_template_callable("can_act", _can_act)
    engine.register_template_callable("can_approve", _can_approve)
    engine.register_template_callable("csrf_token", _csrf_token)
    engine.register_template_callable("drill", _drill)
    engine.register_template_callable("notice", _notice)
    engine.register_template_callable("now", _now)
    engine.register_template_callable("operator", _operator)
    engine.register_template_callable("url", _url)
    return TemplateConfig(instance=engine)


class _EncodableTemplate(Template):
    """A template that writes half of a surrogate pair as "?", since UTF-8 cannot encode it."""

    def render(self, *args: Any, **kwargs: Any) -> str:
        return super().render(*args, **kwargs).encode(errors="replace").decode()


def _can_act(context: Context, /) -> bool:
    return session_of(context["request"]).can_act


def _can_approve(context: Context, /) -> bool:
    return Scope.ORDERS_APPROVE in session_of(context["request"]).client.scopes


def _csrf_token(context: Context, /) -> str:
    return session_of(context["request"]).csrf_token


def _drill(context: Context, /) -> str | None:
    return DRILL_NOTICE if current_store(context["request"].app).drill_since else None


def _notice(context: Context, /) -> str | None:
    return NOTICES.get(context["request"].query_params.get("done", ""))


def _now(context: Context, /) -> datetime:
    return as_datetime(current_store(context["request"].app).now())


def _operator(context: Context, /) -> str:
    return session_of(context["request"]).operator


def _url(context: Context, /, *segments: str, **query: object) -> str:
    return page_url(context["request"], *segments, **query)


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


@pass_context
def _age(context: Context, moment: datetime) -> str:
    return duration(max(round((_now(context) - moment).total_seconds()), 1))


def _utc(moment: datetime, layout: str = "%d %b %Y, %H:%M:%S") -> str:
    return moment.astimezone(UTC).strftime(layout)


def _money(money: Money) -> str:
    return f"{money.amount:,} {money.currency}"


def _origin(url: str) -> str:
    """A URL's scheme and host alone, since a receiver's path or query may contain a token."""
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
