"""What the routes that record first and send afterwards have in common."""

from typing import TypeVar

from litestar import Response

T = TypeVar("T")

REPLAYED = "That key again with the same request, as it stands now; `Idempotent-Replayed: true`."
PENDING = "Recorded; something is still `queued` or `unconfirmed`."
PREFER = {"Prefer": "`respond-async` answers as soon as it is recorded; `wait=N` after N seconds."}


def replay_headers(*, created: bool) -> dict[str, str]:
    return {} if created else {"Idempotent-Replayed": "true"}


def recorded(body: T, path: str, *, created: bool, pending: bool, done: int) -> Response[T]:
    """The reply for a recorded request: 200 for a replay, 202 while pending, or else `done`."""
    headers = {"Location": path} | replay_headers(created=created)
    status = (202 if pending else done) if created else 200
    return Response(body, status_code=status, headers=headers)
