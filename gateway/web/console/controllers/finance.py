"""A programme's budget and spend."""

from datetime import date
from typing import Any

from litestar import Controller, Response, get
from litestar.di import NamedDependency
from litestar.response import Template

from gateway.audit import AuditTrail
from gateway.config import Config
from gateway.finance.service import FinanceService
from gateway.finance.tables import spend_table, totals_of
from gateway.lib.csv_files import csv_file
from gateway.lib.days import ONE_DAY
from gateway.lib.errors import Unavailable
from gateway.web.console.charts import Bars
from gateway.web.console.forms import Fields
from gateway.web.problems import problem_for
from schemas.audit import AuditAction
from schemas.finance import GROUPS, SpendQuery, SpendRow
from schemas.money import Money
from schemas.reading import Invalid, read

MONTHS_SHOWN = 12
ROWS_SHOWN = 25
# The most pages of a report that are read to find its largest rows. A download reads all.
PAGES_READ = 10


class FinancePageController(Controller):
    """The page of a programme's budget and spend, and its downloads."""

    path = "/finance"

    @get()
    async def show_finance(
        self,
        config: NamedDependency[Config],
        finance: NamedDependency[FinanceService],
        fields: NamedDependency[Fields],
    ) -> Template:
        if not config.programmes:
            return Template("finance.html", context={"programme": None})
        programme, asked = _asked(config, finance, fields)
        today, keys = finance.today(programme), await finance.recent_metadata_keys(programme)
        context = {
            "programme": programme,
            "programmes": list(config.programmes),
            "budget": await finance.budget(programme),
            "thresholds": config.programme(programme).budget_thresholds,
            "asked": asked,
            "groups": list(dict.fromkeys([*GROUPS, *keys, asked["group_by"]])),
            "periods": _periods(today),
            "months": [],
            "problem": None,
        }
        try:
            context["months"] = await _months(finance, programme, today)
            context |= await _largest(finance, programme, read(asked, SpendQuery))
        except (Invalid, Unavailable) as error:
            problem = context["problem"] = problem_for(error)
            return Template("finance.html", context=context, status_code=problem.status)
        return Template("finance.html", context=context)

    @get("/export")
    async def export(
        self,
        audit: NamedDependency[AuditTrail],
        config: NamedDependency[Config],
        finance: NamedDependency[FinanceService],
        fields: NamedDependency[Fields],
        operator: NamedDependency[str],
    ) -> Response[bytes]:
        programme, asked = _asked(config, finance, fields)
        query = read(asked, SpendQuery)
        rows, _ = await finance.whole_report(programme, query)
        await audit.record(AuditAction.EXPORT, operator, detail="spend", programme=programme)
        table = spend_table(query.group_by, rows)
        headers = {"Content-Disposition": f'attachment; filename="spend-by-{query.group_by}.csv"'}
        return Response(csv_file(table.header, table.rows), media_type="text/csv", headers=headers)


def _asked(config: Config, finance: FinanceService, fields: Fields) -> tuple[str, Fields]:
    """The programme, and a report's query. By default, this month by provider."""
    programme = fields.get("programme") or next(iter(config.programmes), "")
    config.programme(programme)  # raises NotFound for an unknown programme
    days = {name: fields[name] for name in ("from", "to") if name in fields}
    group_by = (fields.get("key") or fields.get("group_by", "provider")).strip()
    this_month = _periods(finance.today(programme))["This month"]
    return programme, {"group_by": group_by} | (days or this_month)


def _periods(today: date) -> dict[str, Fields]:
    last_month = today.replace(day=1) - ONE_DAY
    return {
        "This month": {"from": f"{today:%Y-%m}-01"},
        "Last month": {"from": f"{last_month:%Y-%m}-01", "to": last_month.isoformat()},
        "This year": {"from": f"{today:%Y}-01-01"},
    }


async def _months(finance: FinanceService, programme: str, today: date) -> list[Bars[date]]:
    """A chart for each currency."""
    months = [today.replace(day=1)]
    while len(months) < MONTHS_SHOWN:
        months.insert(0, (months[0] - ONE_DAY).replace(day=1))
    rows, _ = await finance.whole_report(programme, SpendQuery(first=months[0], group_by="month"))
    spent = {(row.value, row.total.currency): row.total for row in rows}
    return [
        Bars([(month, spent.get((f"{month:%Y-%m}", currency), nothing)) for month in months])
        for currency in sorted({currency for _, currency in spent})
        for nothing in [Money.from_minor_units(0, currency)]
    ]


async def _largest(finance: FinanceService, programme: str, query: SpendQuery) -> dict[str, Any]:
    rows, is_whole = await finance.whole_report(programme, query, most_pages=PAGES_READ)
    # Every grouping gives the same totals, and a report by month is never cut short.
    by_month = SpendQuery(first=query.first, last=query.last, group_by="month")
    totals = totals_of(rows if is_whole else (await finance.whole_report(programme, by_month))[0])
    if query.group_by == "month":
        rows.reverse()
    else:
        rows.sort(key=lambda row: -abs(row.total.amount))
    charts: list[Bars[SpendRow]] = [
        Bars([(row, row.total) for row in rows if row.total.currency == currency][:ROWS_SHOWN])
        for currency in sorted({row.total.currency for row in rows})
    ]
    return {"charts": charts, "totals": totals, "row_count": len(rows), "is_whole": is_whole}
