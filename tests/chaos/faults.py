"""What goes wrong at the providers."""

import asyncio
from collections import Counter

from tests.chaos.names import provider_called

FAULTED_SHARE = 0.2
LOST_PINGBACKS = 0.3
PROVIDER_TIMEOUT = 3
LATE_COMMIT = 2
PROVIDER_DOWN_FOR = 2
# Enough to open the breaker and to fail its first trials.
CREATES_IN_AN_OUTAGE = 8
# After the first order that an empty account has cancelled.
WITHOUT_FUNDS_FOR = 2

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
_READ = _ANY_CALL | {"unknown_status": 2}
_WRITE = _ANY_CALL | {"late_commit": 10, "refuse": 10}
_OPERATIONS = ("refund_order", "update_order", "redeem_code", "top_up_code")
_FAULTS = {
    "create_order": _READ | _WRITE | {"hide_reference": 6, "withhold_codes": 6},
    "list_orders": _READ | {"empty_page": 2, "repeat_page": 1},
    "get_order": _READ,
    **dict.fromkeys(("get_rows", "get_code", "token"), _ANY_CALL),
    **dict.fromkeys(_OPERATIONS, _WRITE),
}
_DOUBTFUL_CREATES = dict.fromkeys(
    ("drop_before", "drop_after", "hang_after", "late_commit", "hide_reference"), 1
)
# What must fire in every run, however short. To a read, "before" and "after" are the same.
_DUE_ON_READS = ["error_before", "drop_before", "cut_off", "html", "hang", "rate_limit"]
_DUE = {
    "create_order": list(_FAULTS["create_order"]),
    "list_orders": [*_DUE_ON_READS, "unknown_status", "empty_page", "repeat_page"],
    "get_order": [*_DUE_ON_READS, "unknown_status"],
    "get_rows": _DUE_ON_READS,
    **{
        name: ["error_after", "drop_before", "refuse", "drop_after", "late_commit"]
        for name in _OPERATIONS
    },
}
# GiftPro's call of this name corrects an address, which the run never asks for.
_UNUSED = {("giftpro", "update_order")}
_SECONDS = {
    "latency": 0.3,
    "hang": PROVIDER_TIMEOUT + 1,
    "hang_after": PROVIDER_TIMEOUT + 1,
    "late_commit": LATE_COMMIT,
}
_CALLED_OFF = {"gps": "cancelled", "rewardops": "REJECTED", "giftpro": "Void"}
_OUTAGE_STATUS = 503
_NO_FUNDS = ("rewardops", "create_order", "no_funds")


class Faults:
    def __init__(self, controls, seed):
        self._controls = controls
        self._seed = seed
        self._calls_before = 0
        self._refills = []
        self.calls = 0
        # Each of (provider, operation, kind).
        self.due = []
        self.fired = Counter()

    async def begin(self):
        self._calls_before = await self._count_calls()
        for name, control in self._controls.items():
            for operation in sorted(_FAULTS.keys() & (await control.calls()).keys()):
                if (name, operation) not in _UNUSED:
                    await self._set_faults(name, operation)
        gps = self._controls["gps"]
        await gps.fault("lose_pingback", "pingback")
        await gps.fault("lose_pingback", "pingback", probability=LOST_PINGBACKS, seed=self._seed)
        self.due.append(("gps", "pingback", "lose_pingback"))

    async def begin_on_creates(self):
        """Only those that leave a purchase in doubt, or hide whose it is."""
        for control in self._controls.values():
            for kind, chance in chances(_DOUBTFUL_CREATES).items():
                options = {"probability": chance, "seconds": _SECONDS.get(kind)}
                await control.fault(kind, "create_order", seed=self._seed, **options)

    async def yet_to_fire(self):
        await self._count_fired()
        return [each for each in dict.fromkeys(self.due) if not self.fired[each]]

    async def end(self):
        """Measures what was done, and stops doing it."""
        self.calls = await self._count_calls() - self._calls_before
        await self._count_fired()
        await self.aclose()
        await self._controls["rewardops"].refill_account()
        for control in self._controls.values():
            await control.clear_faults()

    async def aclose(self):
        for task in self._refills:
            task.cancel()
        await asyncio.gather(*self._refills, return_exceptions=True)

    async def drop_next_create(self, provider):
        await self._controls[provider].fault("drop_before", "create_order")

    async def hold_next_replies(self):
        """Each makes its next order and says nothing. Returns a check of whether one has."""
        # GPS is left out, because its feed would show the order all the same.
        controls = [self._controls[name] for name in ("rewardops", "giftpro")]
        for control in controls:
            await control.fault("hang_after", "create_order", seconds=_SECONDS["hang_after"])

        async def one_is_held():
            return any([(await control.faults())[-1]["fired"] for control in controls])

        return one_is_held

    async def refuse_connections(self, provider):
        await self._controls[provider].refuse_connections()
        await asyncio.sleep(PROVIDER_DOWN_FOR)
        await self._controls[provider].accept_connections()

    async def fail_creates(self, provider):
        """While its reads go on. It lasts for a number of calls, so that no run can miss it."""
        options = {"times": CREATES_IN_AN_OUTAGE, "status": _OUTAGE_STATUS}
        await self._controls[provider].fault("error_before", "create_order", **options)
        self.due.append((provider, "create_order", "outage"))

    async def empty_account(self):
        """RewardOps takes each order and cancels it. It is not refilled before it has had one."""
        control = self._controls["rewardops"]
        before = len(await control.actions("unfunded"))
        await control.empty_account()
        self.due.append(_NO_FUNDS)

        async def refill():
            while len(await control.actions("unfunded")) == before:  # noqa: ASYNC110
                await asyncio.sleep(0.5)
            await asyncio.sleep(WITHOUT_FUNDS_FOR)
            await control.refill_account()

        self._refills.append(asyncio.create_task(refill()))

    async def call_off(self, order):
        """Gives some orders an unhappy ending, so that the final statuses are not all alike."""
        for fulfilment in order["fulfilments"]:
            if placed_as := fulfilment["provider_order_id"]:
                provider = provider_called(fulfilment["provider"])
                await self._controls[provider].set_status(placed_as, _CALLED_OFF[provider])

    async def _set_faults(self, provider, operation):
        """Each fault that is due fires once for certain, among the first calls. Then by chance."""
        control = self._controls[provider]
        # Calls between them are spared, where there are enough, lest they open the breaker.
        spared = 2 if operation == "create_order" else 0 if operation in _OPERATIONS else 1
        for at, kind in enumerate(_DUE.get(operation, ())):
            options = {"times": 1, "skip": at * spared, "seconds": _SECONDS.get(kind)}
            await control.fault(kind, operation, **options)
            self.due.append((provider, operation, kind))
        for kind, chance in chances(_FAULTS[operation]).items():
            options = {"probability": chance, "seconds": _SECONDS.get(kind)}
            await control.fault(kind, operation, seed=self._seed, **options)

    async def _count_fired(self):
        self.fired = Counter(
            {_NO_FUNDS: len(await self._controls["rewardops"].actions("unfunded"))}
        )
        for provider, control in self._controls.items():
            for fault in await control.faults():
                kind = "outage" if fault["status"] == _OUTAGE_STATUS else fault["kind"]
                self.fired[provider, fault["operation"], kind] += fault["fired"]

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
