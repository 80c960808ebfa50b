"""Each connection's last reconciliation."""

from litestar import Controller, get
from litestar.di import NamedDependency
from litestar.response import Template

from gateway.admin.reconciliation.service import ReconciliationService

# The most differences that are shown for each connection.
MOST_SHOWN = 100


class ReconciliationPageController(Controller):
    path = "/reconciliation"

    @get()
    async def show_results(
        self, reconciliation: NamedDependency[ReconciliationService]
    ) -> Template:
        context = {"results": await reconciliation.last_results(), "most_shown": MOST_SHOWN}
        return Template("reconciliation.html", context=context)
