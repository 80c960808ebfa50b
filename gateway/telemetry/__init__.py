"""Metrics, traces, logs, and the figures that operators see."""
