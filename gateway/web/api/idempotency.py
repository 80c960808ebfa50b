"""What the routes that record first and send afterwards have in common."""

import re
from typing import TypeVar

from gateway.web.api.routes import Call
from gateway.web.responses import Answer

T = TypeVar("T")

REPLAYED = "That key again with the same request, as it stands now; `Idempotent-Replayed: true`."
PENDING = "Recorded; something is still `queued` or `unconfirmed`."
PREFER = {"Prefer": "`respond-async` answers as soon as it is recorded; `wait=N` after N seconds."}


def max_wait(call: Call) -> float:
    """How many seconds the caller will wait for the providers, by RFC 7240."""
    prefer = call.headers.get("prefer", "").lower()
    longest = call.gateway.config.server.answer_within
    if wait := re.search(r'\bwait\s*=\s*"?([0-9]{1,6})', prefer):
        return min(int(wait[1]), longest)
    return 0 if "respond-async" in prefer else longest


def recorded(body: T, path: str, *, created: bool, pending: bool, done: int) -> Answer[T]:
    """`done` is the status for a new record that no provider still owes an answer."""
    headers = {"Location": path} | ({} if created else {"Idempotent-Replayed": "true"})
    return Answer(body, status=(202 if pending else done) if created else 200, headers=headers)
