"""Request metrics. Finding a series costs microseconds, so requests are counted in batches."""

import asyncio
from collections import defaultdict

from prometheus_client import Counter, Histogram

PUBLISH_INTERVAL = 0.25

# Method, route, client, programme and status.
Labels = tuple[str, str, str, str, int]


_ANSWERED = Counter(
    "rewards_http_requests",
    "Requests answered.",
    ["method", "route", "client", "programme", "status"],
)
_SECONDS = Histogram(
    "rewards_http_request_duration_seconds",
    "Time that requests took.",
    ["method", "route"],
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30),
)


class _Requests:
    def __init__(self) -> None:
        self._unpublished: defaultdict[Labels, list[float]] = defaultdict(list)
        self._due = 0.0

    def record(self, labels: Labels, started: float, ended: float) -> None:
        self._unpublished[labels].append(ended - started)
        if ended >= self._due:
            self._due = ended + PUBLISH_INTERVAL
            asyncio.get_running_loop().call_later(PUBLISH_INTERVAL, self.publish)

    def publish(self) -> None:
        batch, self._unpublished, self._due = self._unpublished, defaultdict(list), 0.0
        for labels, seconds in batch.items():
            _ANSWERED.labels(*labels).inc(len(seconds))
            histogram = _SECONDS.labels(*labels[:2])
            for each in seconds:
                histogram.observe(each)


REQUESTS = _Requests()
