"""Small helpers that know nothing of orders or providers."""
