"""Reconciliation: holding each provider's own list of orders against our records."""
