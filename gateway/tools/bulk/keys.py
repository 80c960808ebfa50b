"""A row's idempotency key. Changing how it is made would buy every resumed batch again."""

import hashlib
import json
import unicodedata


def identity(name: str) -> str:
    """A batch name or a reference, less its case, spacing and invisible characters."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return " ".join("".join(c for c in letters if unicodedata.category(c) != "Cf").split())


def reference_identity(reference: str) -> str:
    """A number also loses its leading zeros, as it will if a spreadsheet saves it."""
    name = identity(reference)
    return (name.lstrip("0") or "0") if name.isascii() and name.isdigit() else name


def idempotency_key(batch: str, reference: str) -> str:
    # Encoded as a JSON pair, so that two different batches and references never give one key.
    pair = json.dumps([identity(batch), reference_identity(reference)])
    return f"bulk-{hashlib.sha256(pair.encode()).hexdigest()}"
