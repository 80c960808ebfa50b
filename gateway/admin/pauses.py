"""An operator pausing and resuming a connection, from the API or the console."""

import structlog

from gateway.admin.recovery.restore_check import RestoreCheck
from gateway.admin.recovery.restore_marker import last_restore
from gateway.audit import AuditTrail
from gateway.auth import actor_name
from gateway.connections import Connections
from gateway.ledger.records import PAUSED_BY_RESTORE
from gateway.lib.drill import refuse_in_drill
from gateway.lib.errors import Conflict, NotFound
from gateway.store import Store
from schemas.audit import AuditAction
from schemas.programmes import PauseRequest

log = structlog.get_logger()


class PauseService:
    """Pauses and resumes connections for operators. After a restore, a resume is checked first."""

    def __init__(
        self, store: Store, connections: Connections, restore_check: RestoreCheck, audit: AuditTrail
    ) -> None:
        self._store = store
        self._connections = connections
        self._restore_check = restore_check
        self._audit = audit

    async def pause(self, connection: str, request: PauseRequest, *, client: str) -> None:
        self._require(connection)
        by, reason = actor_name(client, request.by), request.reason
        if await self._is_paused_by_restore(connection):
            # The pause stays marked as the restore's, or its resume would skip the restore check.
            by, reason = PAUSED_BY_RESTORE, f"Restored from a backup, then paused by {by}: {reason}"
        # A pause stops money being spent, so a failure to audit it must not prevent it.
        await self._audit.record_if_possible(AuditAction.PAUSE, client, connection=connection)
        await self._connections.pause(connection, by=by, reason=reason)
        log.info("connection_paused", connection=connection, client=client)

    async def resume(self, connection: str, *, client: str) -> None:
        self._require(connection)
        refuse_in_drill(self._store)
        if await self._is_paused_by_restore(connection):
            await self._list_again()
        await self._audit.record(AuditAction.RESUME, client, connection=connection)
        await self._connections.resume(connection)
        log.info("connection_resumed", connection=connection, client=client)

    async def _is_paused_by_restore(self, connection: str) -> bool:
        await self._connections.read_pauses()
        pause = self._connections.pause_of(connection)
        return pause is not None and pause.by == PAUSED_BY_RESTORE

    async def _list_again(self) -> None:
        """Repeats the restore check: a call in flight at the loss may have landed since."""
        if (restored := await last_restore(self._store)) is None:
            return
        result = await self._restore_check.run(restored)
        log.info("restore_checked", unaccounted=len(result.matches), problems=result.problems)
        if result.problems:
            raise Conflict(
                "not_reconciled",
                f"Nothing was resumed, as a retry could buy again. {' '.join(result.problems)} "
                "Try again, or check that provider's own records and run "
                "`rewards-gateway restore --reconcile --trust NAME`.",
            )

    def _require(self, connection: str) -> None:
        if connection not in self._connections:
            raise NotFound("connection")
