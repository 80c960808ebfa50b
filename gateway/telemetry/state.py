"""Gauges read at each scrape. Every replica reports the same values: take their max, not sum."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable

import structlog
from prometheus_client.core import GaugeMetricFamily

from gateway.service import Gateway
from gateway.store import StoreUnavailable

# Well inside Prometheus's usual ten seconds.
READ_TIMEOUT = 3.0

# Each gauge's meaning, then its labels.
GAUGES = {
    "store_up": ("1 if the store answered this scrape.",),
    "connection_paused": ("1 while sending to a connection is paused.", "connection"),
}

log = structlog.get_logger()


class State:
    """A gauge that could not be read is left out: a zero would say that all is well."""

    def __init__(self) -> None:
        self._gauges = {
            name: GaugeMetricFamily(f"rewards_{name}", meaning, labels=labels)
            for name, (meaning, *labels) in GAUGES.items()
        }

    def set(self, name: str, value: float, *labels: str) -> None:
        self._gauges[name].add_metric(labels, value)

    def collect(self) -> Iterable[GaugeMetricFamily]:
        return self._gauges.values()


async def read_state(gateway: Gateway) -> State:
    state = State()

    async def answered(read: Callable[[Gateway, State], Awaitable[None]]) -> bool:
        try:
            async with asyncio.timeout(READ_TIMEOUT):
                await read(gateway, state)
        except (StoreUnavailable, TimeoutError):
            return False
        except Exception:
            log.exception("gauges_unreadable")
        return True

    readers = (_connections,)
    state.set("store_up", all(await asyncio.gather(*map(answered, readers))))
    return state


async def _connections(gateway: Gateway, state: State) -> None:
    await gateway.connections.read_pauses()
    for name in gateway.connections:
        state.set("connection_paused", gateway.connections.pause_of(name) is not None, name)
