"""Comparing the providers' lists of orders with our records."""

from litestar import Controller, get, post
from litestar.di import NamedDependency
from litestar.params import JSONBody
from litestar.status_codes import HTTP_200_OK

from gateway.admin.reconciliation.service import ReconciliationService
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_admin_or_reader
from schemas.reconciliation import ReconcileRequest, Reconciliations


class ReconciliationController(Controller):
    """The operator's routes for running a reconciliation and reading its last results."""

    path = "/admin/reconciliation"
    tags = ("Admin",)
    guards = (requires_admin_or_reader,)

    @get(operation_id="get_reconciliation")
    async def get_reconciliation(
        self, reconciliation: NamedDependency[ReconciliationService]
    ) -> Reconciliations:
        """The last result of each connection that has been reconciled."""
        return Reconciliations(await reconciliation.last_results())

    @post(
        operation_id="reconcile",
        status_code=HTTP_200_OK,
        contract=Contract(example={"since": "2026-01-01T00:00:00Z"}),
    )
    async def reconcile(
        self,
        data: JSONBody[ReconcileRequest],
        reconciliation: NamedDependency[ReconciliationService],
    ) -> Reconciliations:
        """Compares each provider's own list of orders with ours, and answers when that is done.

        It changes nothing at a provider. Here, a duplicate or a missing order becomes a case, and
        a status or an amount that differs is brought up to date. A provider that cannot be read
        is no error: its result has a `problem`.
        """
        return Reconciliations(await reconciliation.reconcile(data))
