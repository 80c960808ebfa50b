"""Prints what the observing middleware adds to a request: python -m tests.telemetry.cost"""

import contextlib
import os
import statistics
import time

import uvloop
from litestar import Litestar, Response, get

from gateway.api.observing import observed
from gateway.config import ServerSettings
from gateway.telemetry.requests import REQUESTS
from gateway.telemetry.setup import configure_logging, prepare_metrics_folder, telemetry
from tests.support.otlp import Collector

HEADERS = [(b"host", b"gateway"), (b"authorization", b"Bearer key"), (b"accept", b"*/*")]
ROUNDS, CALLS = 7, 4000


async def empty_app(scope, receive, send):
    scope["path_template"], scope["state"] = "/", {"client": "portal", "programme": "staff"}
    await send({"type": "http.response.start", "status": 200, "headers": HEADERS})
    await send({"type": "http.response.body"})


@get("/")
async def bare_handler() -> Response[bytes]:
    return Response(b"{}")


async def discard(message):
    pass


async def microseconds(app, method="GET"):
    scope = {"type": "http", "method": method, "path": "/", "query_string": b"", "headers": HEADERS}
    rounds = []
    for _ in range(ROUNDS):
        started = time.process_time()
        for _ in range(CALLS):
            await app(scope.copy(), None, discard)
        REQUESTS.publish()
        rounds.append((time.process_time() - started) / CALLS * 1e6)
    return statistics.median(rounds)


async def main():
    floor, app = await microseconds(empty_app), observed(empty_app)
    print(f"GET, tracing off    {await microseconds(app) - floor:5.1f} µs")
    print(f"POST, tracing off   {await microseconds(app, 'POST') - floor:5.1f} µs")
    with telemetry():
        print(f"GET, 1% sampled     {await microseconds(app) - floor:5.1f} µs")
    litestar = Litestar([bare_handler], logging_config=None)
    print(f"Bare Litestar       {await microseconds(litestar):5.1f} µs")


if __name__ == "__main__":
    with (
        Collector() as collector,
        prepare_metrics_folder(),
        open(os.devnull, "w") as nowhere,
        contextlib.redirect_stderr(nowhere),
    ):
        collector.take = len  # decoding is the collector's cost, not ours
        os.environ |= collector.env | {
            "OTEL_BSP_SCHEDULE_DELAY": "200",
            "OTEL_TRACES_SAMPLER": "parentbased_traceidratio",
            "OTEL_TRACES_SAMPLER_ARG": "0.01",
        }
        configure_logging(ServerSettings())
        uvloop.run(main())
