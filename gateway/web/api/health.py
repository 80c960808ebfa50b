"""The probes: /healthz and /readyz. They need no key."""

import asyncio
from typing import Literal

import msgspec
from litestar import HttpMethod, Response, route
from litestar.di import NamedDependency

from gateway.catalogue import CatalogueService
from gateway.lib.process_state import ProcessState
from gateway.store import Store

# Under the one second that a probe is usually given.
STORE_TIMEOUT = 0.5


class Liveness(msgspec.Struct):
    alive: bool


class Readiness(msgspec.Struct, kw_only=True):
    """Whether this process can take requests.

    Once a process has reached its store, an outage shows in `store` but leaves it ready. Gateways
    share the store: taking them all out of rotation would stop catalogue reads too.
    """

    ready: bool
    store: Literal["ok", "unavailable"]
    catalogues: Literal["ok", "loading"]
    draining: bool


@route("/healthz", http_method=[HttpMethod.GET, HttpMethod.HEAD], operation_id="check_liveness")
async def check_liveness() -> Liveness:
    return Liveness(alive=True)


@route("/readyz", http_method=[HttpMethod.GET, HttpMethod.HEAD], operation_id="check_readiness")
async def check_readiness(
    process: NamedDependency[ProcessState],
    catalogues: NamedDependency[CatalogueService],
    store: NamedDependency[Store],
) -> Response[Readiness]:
    store_is_well = await _store_is_well(store)
    readiness = Readiness(
        ready=catalogues.has_been_ready and not process.draining,
        store="ok" if store_is_well else "unavailable",
        catalogues="ok" if catalogues.ready else "loading",
        draining=process.draining,
    )
    return Response(readiness, status_code=200 if readiness.ready else 503)


@route("/readyz", http_method=[HttpMethod.GET, HttpMethod.HEAD], status_code=503)
async def report_waiting_for_store() -> Readiness:
    return Readiness(ready=False, store="unavailable", catalogues="loading", draining=False)


async def _store_is_well(store: Store) -> bool:
    try:
        return await asyncio.wait_for(store.healthy(), STORE_TIMEOUT)
    except TimeoutError:
        return False
