"""Carries a trace across the store, to work that is done later and perhaps elsewhere."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import structlog
from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

tracer = trace.get_tracer("rewards-gateway")

# Fields for every log line of the request in hand. Its tasks share the one dictionary.
request_fields: ContextVar[dict[str, str] | None] = ContextVar("request_fields", default=None)

_w3c = TraceContextTextMapPropagator()


def current_traceparent() -> str | None:
    carrier: dict[str, str] = {}
    _w3c.inject(carrier)
    return carrier.get("traceparent")


def continuing(traceparent: str | None, tracestate: str = "") -> Context:
    """The context in which a new span continues that trace, or starts one of its own."""
    if not traceparent:
        return Context()
    return _w3c.extract({"traceparent": traceparent, "tracestate": tracestate}, Context())


def links_to(traceparent: str | None) -> list[trace.Link]:
    origin = trace.get_current_span(continuing(traceparent)).get_span_context()
    return [trace.Link(origin)] if origin.is_valid else []


@contextlib.contextmanager
def about_order(
    work: str, order_id: str | None, traceparent: str | None, *, continues: bool = False
) -> Iterator[None]:
    """A span for background work on an order, whose log lines carry the order's id.

    It links to the trace that made the order, or with `continues` is part of it.
    """
    with (
        tracer.start_as_current_span(
            work,
            context=continuing(traceparent if continues else None),
            links=[] if continues else links_to(traceparent),
            attributes={"rewards.order_id": order_id or ""},
            record_exception=False,
            set_status_on_exception=False,
        ),
        structlog.contextvars.bound_contextvars(order_id=order_id),
    ):
        yield


def name_order(order_id: str) -> None:
    """Tells the request's span and log lines which order it is about."""
    if fields := request_fields.get():
        fields["order_id"] = order_id
    trace.get_current_span().set_attribute("rewards.order_id", order_id)


def link_request(order_id: str, traceparent: str | None, *, otherwise: str) -> None:
    """Links the request in hand to the trace that made the order.

    A request is sampled before its order is known. If it was dropped, a span called `otherwise`
    marks the moment instead.
    """
    name_order(order_id)
    span = trace.get_current_span()
    for link in links_to(traceparent):
        if span.is_recording():
            span.add_link(link.context)
        elif link.context.trace_flags.sampled:
            attributes = {"rewards.order_id": order_id}
            tracer.start_span(otherwise, Context(), attributes=attributes, links=[link]).end()
