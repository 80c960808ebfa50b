"""A programme's journal, reports and budget."""

from litestar import Controller, get
from litestar.di import NamedDependency
from litestar.params import FromPath
from litestar.types import Guard

from gateway.config import Scope
from gateway.finance.service import FinanceService
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_programme, requires_scope
from schemas.finance import Budget, JournalEntry, PeriodQuery, SpendQuery, SpendReport
from schemas.pages import Page

_READERS: list[Guard] = [
    requires_scope(Scope.ORDERS_READ, alternative=Scope.REPORTS_READ),
    requires_programme,
]
_AFTER_OPENING = Contract(
    errors={
        503: "The store is unavailable, or `journal_opening`: earlier orders are being entered."
    }
)


class FinanceController(Controller):
    """The routes that read a programme's journal, spend report and budget."""

    path = "/programmes/{programme:str}"
    tags = ("Finance",)

    @get("/journal", operation_id="list_journal", guards=_READERS, contract=_AFTER_OPENING)
    async def list_journal(
        self,
        programme: FromPath[str],
        params: NamedDependency[PeriodQuery],
        finance: NamedDependency[FinanceService],
    ) -> Page[JournalEntry]:
        """Every change to what was spent, oldest first. `from` and `to` are both included."""
        return await finance.entries(programme, params)

    @get("/reports/spend", operation_id="report_spend", guards=_READERS, contract=_AFTER_OPENING)
    async def report_spend(
        self,
        programme: FromPath[str],
        params: NamedDependency[SpendQuery],
        finance: NamedDependency[FinanceService],
    ) -> SpendReport:
        """The journal's sums by provider, month, reward, customer, client or a metadata key."""
        page = await finance.spend(programme, params)
        return SpendReport([row.named(params.group_by) for row in page.data], page.next_cursor)

    @get("/budget", operation_id="get_budget", guards=_READERS)
    async def get_budget(
        self, programme: FromPath[str], finance: NamedDependency[FinanceService]
    ) -> Budget:
        """Today's and this month's limits. A refund gives back to the period of its order."""
        return await finance.budget(programme)
