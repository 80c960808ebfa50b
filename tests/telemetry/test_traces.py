import socket

import httpx
import pytest

from tests.support.processes import GatewayProcess, store_table

TRACE, PARENT = "f" * 32, "b" * 16
SAMPLED, UNSAMPLED = (f"00-{TRACE}-{PARENT}-{flags}" for flags in ("01", "00"))


def from_caller(traceparent, path="/ok/1"):
    return "GET", path, {"traceparent": traceparent, "tracestate": "caller=1"}


def sampling(collector, sampler, ratio):
    return collector.env | {"OTEL_TRACES_SAMPLER": sampler, "OTEL_TRACES_SAMPLER_ARG": str(ratio)}


def test_the_callers_trace_continues_through_the_request(observe, collector):
    run = observe(from_caller(SAMPLED), env=collector.env)
    work, server = collector.trace(TRACE)
    assert (server.name, server.kind, server.parent_id) == ("GET /ok/{text}", "server", PARENT)
    assert work.parent_id == server.span_id
    assert run.replies[0]["body"] == {
        "traceparent": f"00-{TRACE}-{work.span_id}-01",
        "tracestate": "caller=1",
    }
    assert server.attributes == {
        "http.request.method": "GET",
        "http.response.status_code": 200,
        "http.route": "/ok/{text}",
        "url.path": "/ok/{text}",
        "url.scheme": "http",
        "network.protocol.version": "1.1",
        "rewards.request_id": run.replies[0]["id"],
        "rewards.client": "portal",
        "rewards.programme": "staff",
    }
    assert server.resource["service.name"] == "rewards-gateway"


def test_failures_have_spans_that_quote_nothing(observe, collector):
    env = collector.env | {"OTEL_SERVICE_NAME": "rewards-eu"}
    observe("/no/SECRET?q=SECRET", "/crash/SECRET", ("SECRET", "/no/1", {}), env=env)
    servers = [span for span in collector.spans if span.kind == "server"]
    assert [(span.name, span.failed) for span in servers] == [
        ("GET", False),
        ("GET /crash/{text}", True),
        ("HTTP", False),
    ]
    assert collector.named("work")[0].events == [
        ("exception", {"exception.type": "ExceptionGroup"})
    ]
    assert b"SECRET" not in collector.received
    assert servers[0].resource["service.name"] == "rewards-eu"


@pytest.mark.parametrize("sampler", ["traceidratio", "parentbased_traceidratio"])
def test_exactly_the_samplers_share_is_kept_and_each_trace_is_whole(observe, collector, sampler):
    run = observe(*["/ok/1"] * 200, env=sampling(collector, sampler, 0.25))
    sent_on = [reply["body"]["traceparent"].split("-") for reply in run.replies]
    assert len({trace for _, trace, _, _ in sent_on}) == 200
    under_the_bound = {trace for _, trace, _, _ in sent_on if int(trace[16:], 16) < 2**62}
    assert under_the_bound
    assert {trace for _, trace, _, flags in sent_on if int(flags) & 1} == under_the_bound
    assert sorted(span.trace_id for span in collector.spans) == sorted([*under_the_bound] * 2)


@pytest.mark.parametrize(
    ("sampler", "ratio", "traceparent", "spans"),
    [
        ("parentbased_traceidratio", 0, SAMPLED, 2),
        ("parentbased_traceidratio", 1, UNSAMPLED, 0),
        ("always_on", 1, UNSAMPLED, 2),
        ("always_off", 1, SAMPLED, 0),
        ("parentbased_always_on", 1, "not-a-traceparent", 2),
    ],
)
def test_the_sampler_decides_whether_to_follow_the_caller(
    observe, collector, sampler, ratio, traceparent, spans
):
    observe(from_caller(traceparent), env=sampling(collector, sampler, ratio))
    assert len(collector.spans) == spans


@pytest.mark.parametrize(
    "off",
    [
        {"OTEL_EXPORTER_OTLP_ENDPOINT": ""},
        {"OTEL_SDK_DISABLED": "True"},
        {"OTEL_TRACES_EXPORTER": "none"},
    ],
)
def test_with_tracing_off_the_callers_trace_passes_through(observe, collector, off):
    run = observe(from_caller(SAMPLED), "/ok/1", env=collector.env | off)
    assert [reply["body"] for reply in run.replies] == [from_caller(SAMPLED)[2], {}]
    assert not collector.spans


def test_a_silent_collector_holds_up_neither_requests_nor_the_exit(observe):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{silent.getsockname()[1]}",
            "OTEL_EXPORTER_OTLP_TIMEOUT": "3600000",
            "OTEL_BSP_MAX_QUEUE_SIZE": "8",
            "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "4",
        }
        # Left to itself, the SDK waits 30 s at exit.
        run = observe(*["/ok/1"] * 50, env=env, timeout=29)
    assert {reply["status"] for reply in run.replies} == {200}
    assert run.log == ""


def test_a_real_worker_hands_over_a_rejected_requests_span_as_it_stops(
    tmp_path, store_settings, collector
):
    env = collector.env | {"OTEL_BSP_SCHEDULE_DELAY": "3600000"}
    with GatewayProcess(tmp_path, {"store": store_table(store_settings)}, env=env) as gateway:
        httpx.get(f"{gateway.url}/v1/programmes/staff/orders", headers={"traceparent": SAMPLED})
        assert gateway.stop() == 0
        (line,) = [line for line in gateway.events("request") if line["status"] == 401]
    (span,) = collector.trace(TRACE)
    assert span.name == "GET /v1/programmes/{programme}/orders"
    assert (line["trace_id"], line["span_id"]) == (TRACE, span.span_id)
