"""Who did what."""

from datetime import UTC, datetime, time

from litestar import Controller, get
from litestar.di import NamedDependency
from litestar.response import Template

from gateway.audit import AuditTrail
from gateway.web.console.forms import Fields
from schemas.audit import AuditAction, AuditQuery
from schemas.finance import PeriodQuery
from schemas.reading import read
from schemas.text import Label


class AuditFilter(PeriodQuery, frozen=True, kw_only=True):
    """The audit page's filter, whose period is whole days in UTC."""

    action: AuditAction | None = None
    client: Label | None = None
    order_id: Label | None = None

    def as_query(self) -> AuditQuery:
        return AuditQuery(
            limit=self.limit,
            cursor=self.cursor,
            action=self.action,
            client=self.client,
            order_id=self.order_id,
            since=datetime.combine(self.first, time.min, UTC) if self.first else None,
            until=datetime.combine(self.last, time.max, UTC) if self.last else None,
        )


class AuditPageController(Controller):
    path = "/audit"

    @get()
    async def list_entries(
        self, audit: NamedDependency[AuditTrail], fields: NamedDependency[Fields]
    ) -> Template:
        wanted = read(fields, AuditFilter)
        context = {
            "page": await audit.entries(wanted.as_query()),
            "wanted": wanted,
            "actions": list(AuditAction),
        }
        return Template("audit.html", context=context)
