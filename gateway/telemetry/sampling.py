"""Starts a request's span, and spends almost nothing on one that the sampler would drop."""

from collections.abc import Mapping, Sequence
from random import getrandbits

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.sdk.trace.sampling import (
    ALWAYS_ON,
    Decision,
    ParentBased,
    Sampler,
    SamplingResult,
)
from opentelemetry.util.types import Attributes

from gateway.telemetry.links import continuing, tracer

Headers = Mapping[bytes, bytes]

# The standard samplers keep a new trace if the low 64 bits of its id are under some bound.
_IDS = 2**64
_SAMPLED_FLAG = frozenset(b"13579bdf")
# Where a context keeps its span. Setting it there directly saves two copies for each request.
(_SPAN_KEY,) = trace.set_span_in_context(trace.INVALID_SPAN, Context())


class LinkAwareSampler(Sampler):
    """A sampler that also keeps any span linked to a kept trace.

    That is how a sampled order shows its polls and webhooks.
    """

    def __init__(self, otherwise: Sampler) -> None:
        self._otherwise = otherwise

    def should_sample(
        self,
        parent_context: Context | None,
        trace_id: int,
        name: str,
        kind: trace.SpanKind | None = None,
        attributes: Attributes = None,
        links: Sequence[trace.Link] | None = None,
        trace_state: trace.TraceState | None = None,
    ) -> SamplingResult:
        linked = any(link.context.trace_flags.sampled for link in links or ())
        return (ALWAYS_ON if linked else self._otherwise).should_sample(
            parent_context, trace_id, name, kind, attributes, links, trace_state
        )

    def get_description(self) -> str:
        return f"LinkAwareSampler{{{self._otherwise.get_description()}}}"


class _Unrecorded(trace.NonRecordingSpan):
    """A dropped span, which works out its ids only if a log line or a provider call needs them."""

    _span_context: trace.SpanContext | None = None

    def __init__(self, headers: Headers, trace_id: int) -> None:
        self._headers = headers
        self._trace_id = trace_id

    def get_span_context(self) -> trace.SpanContext:
        if self._span_context is None:
            self._span_context = trace.get_current_span(
                _caller_context(self._headers)
            ).get_span_context()
            if not self._span_context.is_valid:
                self._span_context = trace.SpanContext(
                    self._trace_id, getrandbits(64), is_remote=False
                )
        return self._span_context

    def __repr__(self) -> str:
        return f"Unrecorded({self.get_span_context()!r})"


class _ServerSpans(RandomIdGenerator):
    """Starts request spans, and predicts the sampler's decision so as to skip those it would drop.

    It is also the SDK's id generator, so the sampler judges the same trace id as the prediction.
    """

    def __init__(self) -> None:
        self._on = False
        self._follows_caller = False
        self._bound = 0
        self._next_trace_id = 0

    def use_sampler(self, sampler: Sampler) -> None:
        self._on = True
        self._follows_caller = isinstance(sampler, ParentBased)
        low, high = 0, _IDS
        while low < high:
            middle = (low + high) // 2
            if sampler.should_sample(Context(), middle, "").decision is not Decision.DROP:
                low = middle + 1
            else:
                high = middle
        self._bound = low

    def start(
        self, method: str, headers: Headers, trace_id: int
    ) -> tuple[trace.Span | None, Context | None]:
        """The span to finish, if any, and the context to handle the request in, if any.

        `trace_id` is random, and is used unless the caller sent one.
        """
        traceparent = headers.get(b"traceparent")
        if not traceparent:
            if not self._on:
                return None, None
            dropped = trace_id % _IDS >= self._bound
        else:
            dropped = not self._on or (self._follows_caller and _says_unsampled(traceparent))
        if dropped:
            return None, Context({_SPAN_KEY: _Unrecorded(headers, trace_id)})
        self._next_trace_id = trace_id
        span = tracer.start_span(method, _caller_context(headers), trace.SpanKind.SERVER)
        self._next_trace_id = 0
        return span, trace.set_span_in_context(span, Context())

    def start_call(self, name: str, links: Sequence[trace.Link]) -> trace.Span:
        """A client span in a trace of its own. One that the sampler would drop is never made."""
        trace_id = getrandbits(128)
        if not links and trace_id % _IDS >= self._bound:
            return trace.INVALID_SPAN
        self._next_trace_id = trace_id
        span = tracer.start_span(name, Context(), trace.SpanKind.CLIENT, links=links)
        self._next_trace_id = 0
        return span

    def generate_trace_id(self) -> int:
        return self._next_trace_id or super().generate_trace_id()


def _says_unsampled(traceparent: bytes) -> bool:
    return len(traceparent) == 55 and traceparent[-1] not in _SAMPLED_FLAG


def _caller_context(headers: Headers) -> Context:
    parent, state = (headers.get(name, b"") for name in (b"traceparent", b"tracestate"))
    return continuing(parent.decode("latin-1"), state.decode("latin-1"))


SERVER_SPANS = _ServerSpans()
