"""Judging an attempt to sign in: the limit on wrong keys, and the entry in the audit trail.

The limit is for each source, so a guesser elsewhere locks out nobody. A browser that has signed in
with a key before may use that key again, so a guesser at its address locks out only newcomers.
"""

import structlog

from gateway.audit import AuditTrail
from gateway.auth import ApiClient
from gateway.lib.errors import Forbidden, TooManyRequests
from gateway.lib.rate_limits import RateLimit
from gateway.store import Store
from gateway.web.console.sessions import ConsoleSession, opens_console
from schemas.audit import AuditAction

# A source may try this many wrong keys, and then one a minute.
WRONG_KEYS = 10
# Anyone can fail to sign in, so this bounds what a stranger can add to the store.
FAILURES_RECORDED_AN_HOUR = 20

log = structlog.get_logger()


class SignInAttempts:
    """Checks each attempt to sign in against the limit on wrong keys, and audits it."""

    def __init__(self, store: Store, audit: AuditTrail) -> None:
        self._store = store
        self._audit = audit

    async def sign_in(self, session: ConsoleSession, key: str, *, source: str) -> None:
        """Raises Forbidden for a wrong key. Over the limit, TooManyRequests for any key."""
        client = session.client_with(key)
        limit = self._limit_for(source)
        if client is None or not opens_console(client):
            _refuse_for(await limit.take())
            await self._record_failure(client)
            raise Forbidden("sign_in_failed", "That key is unknown, or has neither scope.")
        if not session.has_used(key):
            # Letting the right key through would tell a guesser which one it is.
            _refuse_for(await limit.peek())
        await self._audit.record(AuditAction.SIGN_IN, client.name)
        await session.sign_in(key)
        log.info("console_signed_in", client=client.name)

    def _limit_for(self, source: str) -> RateLimit:
        digest = self._store.encryptor.digest("console-source", source)[:16].hex()
        return RateLimit(self._store, f"sign-in:{digest}", per_second=1 / 60, burst=WRONG_KEYS)

    async def _record_failure(self, client: ApiClient | None) -> None:
        name = client.name if client else None
        log.warning("console_sign_in_refused", client=name)
        # Each client has an allowance of its own, so that unknown keys cannot crowd it out.
        allowance = RateLimit(
            self._store,
            f"sign-in-failures:{name or ''}",
            per_second=FAILURES_RECORDED_AN_HOUR / 3600,
            burst=FAILURES_RECORDED_AN_HOUR,
        )
        if not await allowance.take():
            await self._audit.record(AuditAction.SIGN_IN_FAILED, name)


def _refuse_for(seconds: float) -> None:
    if seconds:
        detail = "Too many wrong keys have come from your address. Try again in a minute."
        raise TooManyRequests("sign_in_throttled", detail, retry_after=seconds)
