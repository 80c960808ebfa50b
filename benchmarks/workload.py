"""How much work a run does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Workload:
    rounds: int = 5
    # Of one round. wrk takes whole seconds.
    seconds: int = 3
    products: int = 10_000
    many_products: int = 100_000
    queries: int = 1_000
    refreshes: int = 2
    rewards: int = 2_000
    in_flight: int = 500
    fulfilments: int = 100
    events: int = 15_000
    stored: int = 50_000
    many_stored: int = 500_000
    recovered_orders: int = 500_000
    # For each provider.
    weighed_orders: int = 1_000
    open_orders: int = 10_000
    polling_seconds: int = 15
    followed_orders: int = 500
    imported_orders: int = 2_000
    simulated_orders: int = 1_000
    programmes: int = 30
    idle_seconds: int = 12
    scheduled: int = 100_000
    awards: int = 900
    lost_replies: int = 500
    recent_orders: int = 5_000
    soak_seconds: int = 600
    outage_seconds: int = 600


FULL = Workload()
QUICK = Workload(
    rounds=1,
    seconds=1,
    products=300,
    many_products=3_000,
    queries=50,
    refreshes=1,
    rewards=100,
    in_flight=20,
    fulfilments=20,
    events=300,
    stored=200,
    many_stored=2_000,
    recovered_orders=500,
    weighed_orders=30,
    open_orders=50,
    polling_seconds=6,
    followed_orders=10,
    imported_orders=50,
    simulated_orders=30,
    programmes=3,
    idle_seconds=3,
    scheduled=1_000,
    awards=40,
    lost_replies=30,
    recent_orders=260,
    soak_seconds=5,
    outage_seconds=5,
)
