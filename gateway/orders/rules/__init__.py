"""What an order must meet. `RULES` is the one list that every step of an order is judged by.

`item_checks` and `destinations` come before it: they decide which routes can supply an item.
"""

from gateway.orders.rules import (
    ceilings,
    max_cost,
    recipient_limits,
    spend_limits,
    unique_references,
)

# The first refusal is the one that the caller gets.
RULES = [
    ceilings.RULE,
    max_cost.RULE,
    unique_references.RULE,
    recipient_limits.RULE,
    spend_limits.RULE,
]
