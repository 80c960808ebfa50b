"""Reloading the configuration."""

from gateway.config import Scope
from gateway.lib.errors import Conflict
from gateway.lib.process_state import Reloaded
from gateway.web.api.routes import ADMIN, Call, Routes

routes = Routes("Admin")


@routes(
    "POST",
    f"{ADMIN}/reload",
    Scope.ADMIN,
    statuses={200: "The file is in service."},
    errors={
        409: "This gateway was not started from a file.",
        422: "The file cannot be used, and nothing has changed.",
    },
)
async def reload_configuration(call: Call) -> Reloaded:
    """Reload the configuration file.

    Does what SIGHUP does, for every worker of the instance that answers. Other replicas need a
    call of their own.
    """
    reload = call.gateway.process.reload
    if reload is None:
        raise Conflict("not_reloadable", "Only `rewards-gateway serve` has a file to reload.")
    return await reload()
