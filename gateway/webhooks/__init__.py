"""Signed webhooks, delivered at least once from each programme's event log."""

from gateway.webhooks.service import WebhookService

__all__ = ["WebhookService"]
