"""Reloading the configuration."""

from litestar import Controller, post
from litestar.di import NamedDependency
from litestar.status_codes import HTTP_200_OK

from gateway.config import Scope
from gateway.lib.errors import Conflict
from gateway.lib.process_state import ProcessState, Reloaded
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_scope
from gateway.web.api.request import ApiRequest


class ReloadController(Controller):
    """The operator's route for reloading the configuration."""

    path = "/admin/reload"
    tags = ("Admin",)
    guards = (requires_scope(Scope.ADMIN),)

    @post(
        operation_id="reload_configuration",
        status_code=HTTP_200_OK,
        contract=Contract(
            statuses={200: "The file is in service."},
            errors={
                409: "This gateway was not started from a file.",
                422: "The file cannot be used, and nothing has changed.",
            },
        ),
    )
    async def reload_configuration(
        self, request: ApiRequest, process: NamedDependency[ProcessState]
    ) -> Reloaded:
        """Reload the configuration file.

        Does what SIGHUP does, for every worker of the gateway that answers. Other gateways need a
        call of their own.
        """
        if process.reload is None:
            raise Conflict("not_reloadable", "Only `rewards-gateway serve` has a file to reload.")
        return await process.reload(request.user.name)
