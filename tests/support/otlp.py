"""A collector on loopback that takes OTLP/HTTP and keeps the spans.

with Collector() as collector:
    ...  # run a process with collector.env
    spans = collector.named("POST /v1/programmes/{programme}/orders")
"""

import gzip
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1 import trace_pb2


@dataclass
class Span:
    """Ids are in hex, as in a traceparent. A root's `parent_id` is empty."""

    name: str
    kind: str  # "server", "client", "internal", ...
    trace_id: str
    span_id: str
    parent_id: str
    failed: bool
    attributes: dict
    events: list[tuple[str, dict]]
    links: list[tuple[str, str]]  # trace id and span id
    resource: dict


class Collector:
    def __init__(self):
        self.spans = []
        self.received = b""  # every body, for searching
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.collector = self
        self._lock = threading.Lock()
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.env = {"OTEL_EXPORTER_OTLP_ENDPOINT": self.url, "OTEL_BSP_SCHEDULE_DELAY": "50"}

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *exc_info):
        self._server.shutdown()
        self._server.server_close()

    def named(self, name):
        return [span for span in self.spans if span.name == name]

    def trace(self, trace_id):
        return [span for span in self.spans if span.trace_id == trace_id]

    def take(self, body):
        with self._lock:
            self.received += body
            self.spans += [
                _span(span, source.resource)
                for source in ExportTraceServiceRequest.FromString(body).resource_spans
                for scope in source.scope_spans
                for span in scope.spans
            ]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.path != "/v1/traces":
            self.send_error(404)
            return
        zipped = self.headers["Content-Encoding"] == "gzip"
        self.server.collector.take(gzip.decompress(body) if zipped else body)
        self.send_response(200)
        self.send_header("Content-Type", "application/x-protobuf")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


def _span(span, resource):
    return Span(
        name=span.name,
        kind=trace_pb2.Span.SpanKind.Name(span.kind).removeprefix("SPAN_KIND_").lower(),
        trace_id=span.trace_id.hex(),
        span_id=span.span_id.hex(),
        parent_id=span.parent_span_id.hex(),
        failed=span.status.code == trace_pb2.Status.STATUS_CODE_ERROR,
        attributes=_attributes(span),
        events=[(event.name, _attributes(event)) for event in span.events],
        links=[(link.trace_id.hex(), link.span_id.hex()) for link in span.links],
        resource=_attributes(resource),
    )


def _attributes(owner):
    return {
        each.key: getattr(each.value, each.value.WhichOneof("value")) for each in owner.attributes
    }
