"""Simulated GiftPro."""
