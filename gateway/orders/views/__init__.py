"""A stored order as callers and webhooks see it."""
