"""Signed webhooks, delivered at least once from each programme's event log."""

from gateway.webhooks.service import Webhooks

__all__ = ["Webhooks"]
