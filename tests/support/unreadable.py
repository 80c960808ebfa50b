"""Making an adapter unable to read one of its provider's orders."""

import importlib

from providers.errors import UnreadableValue


def make_unreadable(monkeypatch, provider, provider_order_id):
    mapping = importlib.import_module(f"providers.{provider}.mapping")
    read = mapping.order

    def order(*arguments, **options):
        seen = read(*arguments, **options)
        if seen.id == provider_order_id:
            raise UnreadableValue("expected a list")
        return seen

    monkeypatch.setattr(mapping, "order", order)
