"""Reconciliation: comparing each provider's own list of orders with our records."""
