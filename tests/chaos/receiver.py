"""A webhook receiver that turns some deliveries away."""

from collections import Counter
from random import Random

from tests.support.receiver import Receiver

FAILED_DELIVERIES = 0.1


class FlakyReceiver(Receiver):
    """Keeps only what the judge needs of each delivery."""

    def __init__(self, seed):
        super().__init__()
        self._rng = Random(f"receiver {seed}")
        self.flaky = True
        self.failed = 0
        self.order_events = []
        # The highest of each order, by its id.
        self.versions = Counter()

    async def _handle(self, request):
        if self.flaky and self._rng.random() < FAILED_DELIVERIES:
            self.answer(self._rng.choice([500, 503]), times=1)
        reply = await super()._handle(request)
        while self.deliveries:
            self._note(self.deliveries.pop())
        return reply

    def _note(self, delivery):
        if delivery.status != 204:
            self.failed += 1
        elif (event := delivery.event)["type"].startswith("order."):
            kept = {name: event["data"][name] for name in ("id", "version", "status", "total")}
            self.order_events.append(kept | {"heard_at": delivery.received_at})
            self.versions[kept["id"]] = max(self.versions[kept["id"]], kept["version"])
