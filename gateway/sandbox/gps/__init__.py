"""Simulated GPS."""
