"""What goes wrong at the providers and at the webhook receiver."""

from collections import Counter
from random import Random

from tests.support.receiver import Receiver

FAULTED_SHARE = 0.2
LOST_PINGBACKS = 0.3
FAILED_DELIVERIES = 0.1
PROVIDER_TIMEOUT = 3
LATE_COMMIT = 2

# Weights. A 429 and an expired token hold up every call on the connection, so they are rarer.
_ANY_CALL = {
    "latency": 10,
    "hang": 2,
    "hang_after": 2,
    "rate_limit": 1,
    "expire_token": 1,
    "error_before": 6,
    "error_after": 10,
    "drop_before": 6,
    "drop_after": 10,
    "cut_off": 10,
    "html": 6,
}
_CREATE = {"late_commit": 10, "refuse": 10, "hide_reference": 6, "withhold_codes": 6}
_READ = _ANY_CALL | {"unknown_status": 2}
_FAULTS = {
    "create_order": _READ | _CREATE,
    "list_orders": _READ | {"empty_page": 2, "repeat_page": 1},
    "get_order": _READ,
    "get_rows": _ANY_CALL,
    "token": _ANY_CALL,
}
_SECONDS = {
    "latency": 0.3,
    "hang": PROVIDER_TIMEOUT + 1,
    "hang_after": PROVIDER_TIMEOUT + 1,
    "late_commit": LATE_COMMIT,
}
_CALLED_OFF = {"gps": "cancelled", "rewardops": "REJECTED", "giftpro": "Void"}


class Weather:
    def __init__(self, controls, seed):
        self._controls = controls
        self._seed = seed
        self._calls_before = 0
        self.calls = 0
        self.faults = Counter()
        self.lost_pingbacks = 0

    async def begin(self):
        self._calls_before = await self._count_calls()
        for name, control in self._controls.items():
            for operation in sorted(_FAULTS.keys() & (await control.calls()).keys()):
                for kind, chance in chances(_FAULTS[operation]).items():
                    options = {"probability": chance, "seconds": _SECONDS.get(kind)}
                    await control.fault(kind, operation, seed=self._seed, **options)
            if name == "gps":
                await control.fault("lose_pingback", probability=LOST_PINGBACKS, seed=self._seed)

    async def end(self):
        """Measures what was done, and stops doing it."""
        self.calls = await self._count_calls() - self._calls_before
        for control in self._controls.values():
            for fault in await control.faults():
                self.faults[fault["kind"]] += fault["fired"]
            await control.clear_faults()
        self.lost_pingbacks = self.faults.pop("lose_pingback")

    async def call_off(self, order):
        """Gives some orders an unhappy ending, so that the final statuses are not all alike."""
        for fulfilment in order["fulfilments"]:
            if placed_as := fulfilment["provider_order_id"]:
                provider = fulfilment["provider"]
                await self._controls[provider].set_status(placed_as, _CALLED_OFF[provider])

    async def _count_calls(self):
        counts = [await control.calls() for control in self._controls.values()]
        return sum(n for each in counts for name, n in each.items() if name != "pingback")


def chances(weights):
    """The sandbox tries faults in turn, so each chance is among the calls not yet faulted."""
    result, spared = {}, 1.0
    for kind, weight in weights.items():
        share = FAULTED_SHARE * weight / sum(weights.values())
        result[kind] = share / spared
        spared -= share
    return result


class FlakyReceiver(Receiver):
    def __init__(self, seed):
        super().__init__()
        self._dice = Random(f"receiver {seed}")
        self.flaky = True

    async def _handle(self, request):
        if self.flaky and self._dice.random() < FAILED_DELIVERIES:
            self.answer(self._dice.choice([500, 503]), times=1)
        return await super()._handle(request)
