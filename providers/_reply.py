"""A provider's answer to a call. Adapters import it from `providers.http`."""

from dataclasses import dataclass

import httpx


@dataclass(frozen=True, slots=True, repr=False)
class Reply:
    status: int
    headers: httpx.Headers
    body: bytes

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace").strip()
