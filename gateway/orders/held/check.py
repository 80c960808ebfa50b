"""The daily check: which held orders could no longer be bought, while there is time to act."""

import asyncio
import contextlib
import copy
from collections.abc import AsyncIterator, Callable
from functools import partial

import msgspec
import structlog

from gateway.catalogue import CatalogueService, View
from gateway.config import Config, ProgrammeSettings
from gateway.connections import Connections
from gateway.ledger.registry import Registry
from gateway.ledger.values import Versioned
from gateway.lib.days import day_at
from gateway.lib.errors import NotFound, Unavailable, Unprocessable
from gateway.lib.leases import lease
from gateway.lib.tasks import repeat
from gateway.orders.forecast import Forecast
from gateway.orders.held.routing import PROGRAMME_REMOVED, route_again, why_not_bought
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository, with_status
from gateway.orders.rules.rule import Step
from providers.port import DAY
from schemas.lifecycle import Status
from schemas.orders import Reason
from schemas.reading import Invalid

# How often a gateway asks whether a check is due.
ASK_EVERY = 600
# For how long the check is left to gateways with newer settings. After that, they may be gone.
ROLLOUT_TAKES = 3600

log = structlog.get_logger()


async def held_orders(
    repository: OrderRepository, programme: str
) -> AsyncIterator[Versioned[OrderRecord]]:
    async for versioned in repository.walk(programme, with_status(Status.HELD)):
        if versioned.record.held_parts:
            yield versioned
            await asyncio.sleep(0)  # pricing a whole batch would keep requests waiting


async def obstacle_to(
    order: OrderRecord, view: View | None, connections: Connections, forecast: Forecast, now: float
) -> Reason | None:
    """Why a held order could not be released, at today's prices and limits.

    `view` is None if its programme has gone. Raises Unavailable if that cannot be told.
    """
    if view is None:
        return PROGRAMME_REMOVED
    released = copy.deepcopy(order)
    if order.hold and not order.awaits_approval:  # else its day is not known, and it keeps its own
        released.local_day = day_at(max(order.hold.ends_at, now), view.programme.time_zone)
    try:
        route_again(released, view, connections, now)
        await forecast.judge(Step.RELEASE, order, released)
    except (Invalid, Unprocessable) as error:
        return why_not_bought(error)
    return None


class HoldCheck:
    """Warns of held orders that could no longer be bought.

    One gateway checks each programme once a day, and whenever the programme's settings change.
    """

    def __init__(
        self,
        repository: OrderRepository,
        connections: Connections,
        catalogues: CatalogueService,
        registry: Registry,
        config: Callable[[], Config],
    ) -> None:
        self._repository = repository
        self._store = repository.store
        self._connections = connections
        self._catalogues = catalogues
        self._registry = registry
        self._config = config
        self.wake = asyncio.Event()

    async def run(self) -> None:
        await repeat(self.check_due, every=ASK_EVERY, wake=self.wake)

    async def check_due(self) -> None:
        store = self._store
        for programme in self._registry.programmes:
            if not await self._repository.index.count(programme, with_status(Status.HELD)):
                continue
            settings = self._config().programmes.get(programme)
            if settings and await self._registry.settings_history.has_newer(
                programme, settings, since=store.now() - ROLLOUT_TAKES
            ):
                continue
            version = store.encryptor.digest("hold check", msgspec.json.encode(settings))[:8]
            done = store.key("holds-checked", programme)
            async with lease(store, store.key("holds-checking", programme)) as owner:
                if not owner or await store.call("GET", done) == version:
                    continue
                if await self.check(programme):
                    await store.write("SET", done, version, "EX", DAY)

    async def check(self, programme: str) -> bool:
        """False if some order could not be judged, for want of a catalogue."""
        is_complete, at_risk, forecast = True, 0, Forecast(self._repository)
        async for versioned in held_orders(self._repository, programme):
            try:
                with contextlib.suppress(NotFound):
                    at_risk += await self._check_order(versioned, forecast) is not None
            except Unavailable:
                is_complete = False
        if at_risk:
            log.warning("held_orders_at_risk", programme=programme, count=at_risk)
        return is_complete

    async def _check_order(
        self, versioned: Versioned[OrderRecord], forecast: Forecast
    ) -> Reason | None:
        order, warning = versioned.record, None
        settings = self._config().programmes.get(order.programme)
        view = self._catalogues.view(settings) if settings else None
        if settings and order.hold_due_at is not None and _has_left_a_provider(order, settings):
            try:
                versioned = await self._repository.change(versioned, partial(self._move, settings))
            except (Invalid, Unprocessable) as error:
                warning = why_not_bought(error)
        else:
            warning = await obstacle_to(order, view, self._connections, forecast, self._store.now())
        if order.hold and order.hold.warning != warning:
            await self._repository.change(versioned, partial(_warn, warning))
        return warning

    def _move(self, settings: ProgrammeSettings, order: OrderRecord, now: float) -> None:
        """Reroutes an order off a connection that its programme dropped, so that can be removed."""
        if order.hold_due_at is not None and _has_left_a_provider(order, settings):
            route_again(order, self._catalogues.view(settings), self._connections, now)


def _has_left_a_provider(order: OrderRecord, settings: ProgrammeSettings) -> bool:
    return any(fulfilment.provider not in settings.providers for fulfilment in order.held_parts)


def _warn(warning: Reason | None, order: OrderRecord, _: float) -> None:
    if order.hold and order.held_parts:
        order.hold.warning = warning
