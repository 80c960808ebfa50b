"""The service: API, catalogue cache, order engine, webhooks, store and console."""
