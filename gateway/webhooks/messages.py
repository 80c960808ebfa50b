"""Bodies and signatures, as Standard Webhooks describes them."""

import hmac
from base64 import b64encode
from collections.abc import Iterable
from datetime import datetime

import msgspec

from gateway.events import Event
from gateway.store.names import Translation


class Message(msgspec.Struct, frozen=True):
    id: str
    type: str
    timestamp: datetime
    data: msgspec.Raw


def message_of(event: Event, names: Translation) -> Message:
    return Message(event.id, event.type, event.timestamp, msgspec.Raw(names.json(event.data)))


def signed_headers(id: str, body: bytes, keys: Iterable[bytes], now: float) -> dict[str, str]:
    timestamp = str(int(now))
    content = f"{id}.{timestamp}.".encode() + body
    signatures = (b64encode(hmac.digest(key, content, "sha256")).decode() for key in keys)
    return {
        "webhook-id": id,
        "webhook-timestamp": timestamp,
        "webhook-signature": " ".join(f"v1,{signature}" for signature in signatures),
    }
