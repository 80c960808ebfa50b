"""Sends spans over OTLP/HTTP, as the standard OTEL_* variables say."""

import contextlib
import os
import threading
import uuid
from collections.abc import Iterator, Sequence
from importlib.metadata import version

import structlog
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import Event, ReadableSpan, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult

from gateway.telemetry.names import NAMES
from gateway.telemetry.sampling import SERVER_SPANS, LinkAwareSampler

# The longest that a stopping worker waits for the collector to take its last spans.
LAST_EXPORT_SECONDS = 1.0

log = structlog.get_logger()


@contextlib.contextmanager
def exporting() -> Iterator[None]:
    """Does nothing unless an endpoint is set."""
    if not _wanted():
        yield
        return
    ours = {
        "service.name": "rewards-gateway",
        "service.version": version("rewards-gateway"),
        "service.instance.id": str(uuid.uuid4()),
        "process.pid": os.getpid(),
    }
    resource = Resource.create(ours).merge(OTELResourceDetector().detect())  # type: ignore[arg-type]
    provider = TracerProvider(resource=resource, id_generator=SERVER_SPANS, shutdown_on_exit=False)
    exporter = _Exporter()
    provider.add_span_processor(BatchSpanProcessor(exporter))
    SERVER_SPANS.use_sampler(provider.sampler)
    provider.sampler = LinkAwareSampler(provider.sampler)
    trace.set_tracer_provider(provider)
    try:
        yield
    finally:
        # The SDK would wait half a minute for a dead collector.
        closing = threading.Thread(target=provider.shutdown, daemon=True)
        closing.start()
        closing.join(0 if exporter.failing else LAST_EXPORT_SECONDS)


def _wanted() -> bool:
    if _variable("SDK_DISABLED") == "true" or _variable("TRACES_EXPORTER") == "none":
        return False
    if not _variable("EXPORTER_OTLP_TRACES_ENDPOINT", "EXPORTER_OTLP_ENDPOINT"):
        return False
    protocol = _variable("EXPORTER_OTLP_TRACES_PROTOCOL", "EXPORTER_OTLP_PROTOCOL")
    if protocol not in ("", "http/protobuf"):
        fix = "spans are sent as http/protobuf; name the collector's HTTP port, usually 4318"
        log.warning("otlp_protocol_ignored", protocol=protocol, fix=fix)
    return True


def _variable(*names: str) -> str:
    values = (os.environ.get(f"OTEL_{name}", "").strip().lower() for name in names)
    return next(filter(None, values), "")


class _Exporter(SpanExporter):
    def __init__(self) -> None:
        self._otlp = OTLPSpanExporter()
        self.failing = False

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        result = self._otlp.export([_for_export(span) for span in spans])
        failing = result is SpanExportResult.FAILURE
        if failing and not self.failing:
            log.warning("trace_export_failing", fix="check the collector and OTEL_EXPORTER_OTLP_*")
        elif self.failing and not failing:
            log.info("trace_export_recovered")
        self.failing = failing
        return result

    def shutdown(self) -> None:
        self._otlp.shutdown()  # type: ignore[no-untyped-call]


def _for_export(span: ReadableSpan) -> ReadableSpan:
    """A span as it is exported: in today's names, and without exception text, which may leak."""
    written = span.attributes or {}
    attributes = NAMES.current(written)
    if attributes is written and not span.events and not span.status.description:
        return span
    events = [
        Event(event.name, {"exception.type": event.attributes["exception.type"]}, event.timestamp)
        if event.attributes and "exception.type" in event.attributes
        else event
        for event in span.events
    ]
    return ReadableSpan(
        name=span.name,
        context=span.context,
        parent=span.parent,
        resource=span.resource,
        attributes=attributes,
        events=events,
        links=span.links,
        kind=span.kind,
        status=trace.Status(span.status.status_code),
        start_time=span.start_time,
        end_time=span.end_time,
        instrumentation_scope=span.instrumentation_scope,
    )
