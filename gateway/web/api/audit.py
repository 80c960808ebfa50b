"""The audit trail."""

from litestar import Controller, get
from litestar.di import NamedDependency

from gateway.audit import AuditTrail
from gateway.web.api.guards import requires_admin_or_reader
from schemas.audit import AuditEntry, AuditQuery
from schemas.pages import Page


class AuditController(Controller):
    path = "/admin/audit"
    tags = ("Admin",)
    guards = (requires_admin_or_reader,)

    @get(operation_id="list_audit_entries")
    async def list_audit_entries(
        self, params: NamedDependency[AuditQuery], audit: NamedDependency[AuditTrail]
    ) -> Page[AuditEntry]:
        """Who read codes, exported, erased, decided, paused, reloaded or signed in.

        Newest first. It holds no codes and no personal details.
        """
        return await audit.entries(params)
