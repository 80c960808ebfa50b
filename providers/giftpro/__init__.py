"""GiftPro, which sells a business's own gift vouchers."""

from providers.giftpro.adapter import GiftProAdapter

__all__ = ["GiftProAdapter"]
