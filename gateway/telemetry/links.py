"""Carries a trace across the store, to work that is done later and perhaps elsewhere."""

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

tracer = trace.get_tracer("rewards-gateway")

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
