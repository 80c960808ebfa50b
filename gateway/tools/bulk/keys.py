"""A row's idempotency key. Changing how it is made would buy every resumed batch again."""

import hashlib
import json

from gateway.lib.folding import identity
from schemas.reading import Invalid, read
from schemas.text import Label


def reference_identity(reference: str) -> str:
    """A number also loses its leading zeros, as it will if a spreadsheet saves it."""
    name = identity(reference)
    return (name.lstrip("0") or "0") if name.isascii() and name.isdigit() else name


def recorded_name(batch: str) -> str:
    """What the gateway is told that a batch is called: a hash, if it would refuse the name."""
    try:
        name: str = read(batch, Label)
    except Invalid:
        return hashlib.sha256(json.dumps(identity(batch)).encode()).hexdigest()
    return name


def idempotency_key(batch: str, reference: str) -> str:
    # Encoded as a JSON pair, so that two different batches and references never give one key.
    pair = json.dumps([identity(batch), reference_identity(reference)])
    return f"bulk-{hashlib.sha256(pair.encode()).hexdigest()}"
