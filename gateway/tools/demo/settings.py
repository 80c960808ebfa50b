"""The demo's configuration. Its keys are public, which is why it listens on loopback only."""

from typing import Any

from gateway.config import Scope

HOST = "127.0.0.1"
PLATFORM_KEY = "demo-platform-key-0001"
OPERATOR_KEY = "demo-operator-key-0001"
PROGRAMME = "/v1/programmes/staff"
REWARD = "treat-10"
MAILED_REWARD = "thanks-25"

# Ten pounds' worth from each provider, in the order in which the reward tries them.
TREATS: dict[str, dict[str, Any]] = {
    "gps": {"sku": "CAFE10"},
    "rewardops": {"sku": "3011"},
    "giftpro": {"sku": "8", "value": {"amount": "10.00", "currency": "GBP"}},
}

# Far quicker than suits a real provider, so that there is little to wait for.
_PACE = {"timeout": 5, "poll_interval": 1, "poll_overlap": 10, "review_after": 2, "rate_limit": 0}
# GiftPro has no call that states a delivery charge. Left out here, it would show only in the bill.
_EXTRAS = {"giftpro": {"methods": {"12": {"postal": True, "charge": "2.50"}}}}


def demo_tables(
    *,
    url: str,
    connections: dict[str, dict[str, Any]],
    mail: dict[str, Any],
    webhook: dict[str, str],
    log_level: str,
) -> dict[str, Any]:
    operator_scopes = [Scope.ADMIN.value, Scope.ADMIN_READ.value, Scope.SUPPLIER.value]
    return {
        "server": {"public_url": url, "log_level": log_level, "drain_timeout": 2},
        "providers": {
            name: table | _PACE | _EXTRAS.get(name, {}) for name, table in connections.items()
        },
        "programmes": {
            "staff": {
                "providers": list(TREATS),
                "currency": "GBP",
                "exchange_rates": {"USD": "0.80", "EUR": "0.85", "CAD": "0.58"},
                "markup": "5%",
                "points": 100,
                "limits": {"per_day": 25_000, "per_month": 100_000},
                "budget_thresholds": ["50%", "80%"],
                "rewards": {
                    REWARD: {
                        "name": "£10 treat",
                        "routes": [{"provider": name, **treat} for name, treat in TREATS.items()],
                    },
                    MAILED_REWARD: {
                        "name": "£25 thank-you",
                        "handover": "email",
                        "routes": [{"provider": "giftpro", "sku": "6"}],
                    },
                },
            }
        },
        "clients": {
            "platform": {
                "key": PLATFORM_KEY,
                "programmes": ["staff"],
                "scopes": [scope.value for scope in Scope if scope not in operator_scopes],
            },
            "operator": {
                "key": OPERATOR_KEY,
                "programmes": ["staff"],
                "scopes": [
                    *operator_scopes,
                    Scope.CATALOGUE_READ.value,
                    Scope.ORDERS_READ.value,
                    Scope.ORDERS_APPROVE.value,
                    Scope.CODES_READ.value,
                ],
                "suppliers": ["gps", "rewardops"],
            },
        },
        "webhooks": {"platform": {"programmes": ["staff"], **webhook}},
        "mail": mail,
        "webhook_delivery": {"allow": [HOST]},
    }
