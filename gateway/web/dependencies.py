"""What a handler can ask for by name, such as `orders: NamedDependency[OrderService]`."""

from collections.abc import Callable

from litestar import Litestar
from litestar.datastructures import State
from litestar.di import Provide

from gateway.auth import ApiClients
from gateway.bootstrap import Gateway
from gateway.catalogue import CatalogueService
from gateway.config import Config
from gateway.store import Store


def create_dependencies(gateway: Gateway) -> dict[str, Provide]:
    providers: dict[str, Callable[[], object]] = {
        "activity": lambda: gateway.activity,
        "audit": lambda: gateway.audit,
        "catalogues": lambda: gateway.catalogues,
        "connections": lambda: gateway.connections,
        "eraser": lambda: gateway.maintenance.eraser,
        "events": lambda: gateway.events,
        "finance": lambda: gateway.finance,
        "mail": lambda: gateway.mail,
        "operations": lambda: gateway.operations,
        "orders": lambda: gateway.orders,
        "pauses": lambda: gateway.pauses,
        "process": lambda: gateway.process,
        "reconciliation": lambda: gateway.reconciliation,
        "registry": lambda: gateway.registry,
        "review": lambda: gateway.review,
        "rewards": lambda: gateway.rewards,
        "stats": lambda: gateway.stats,
        "store": lambda: gateway.store,
        "webhooks": lambda: gateway.webhooks,
        # A reload replaces these two, so they must not be cached.
        "clients": lambda: gateway.clients,
        "config": lambda: gateway.config,
    }
    return {name: Provide(provider, sync_to_thread=False) for name, provider in providers.items()}


def create_state(gateway: Gateway) -> State:
    """For guards, middleware and exception handlers, which Litestar injects nothing into."""
    return State(
        {
            "catalogues": gateway.catalogues,
            "get_clients": lambda: gateway.clients,
            "get_config": lambda: gateway.config,
            "store": gateway.store,
        }
    )


def current_catalogues(app: Litestar) -> CatalogueService:
    catalogues: CatalogueService = app.state["catalogues"]
    return catalogues


def current_clients(app: Litestar) -> ApiClients:
    clients: ApiClients = app.state["get_clients"]()
    return clients


def current_config(app: Litestar) -> Config:
    config: Config = app.state["get_config"]()
    return config


def current_store(app: Litestar) -> Store:
    store: Store = app.state["store"]
    return store
