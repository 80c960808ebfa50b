"""The `[webhooks.NAME]` tables, and `[webhook_delivery]`."""

import msgspec

from gateway.config.names import Name
from schemas.text import SecretText, WebUrl


class WebhookSettings(msgspec.Struct, frozen=True, kw_only=True):
    programmes: list[Name]
    url: WebUrl
    secret: SecretText


class DeliverySettings(msgspec.Struct, frozen=True, kw_only=True):
    pass
