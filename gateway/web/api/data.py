"""Erasure, export and import."""

from litestar import Controller, get, post
from litestar.di import NamedDependency
from litestar.params import JSONBody
from litestar.response import Stream
from litestar.status_codes import HTTP_200_OK

from gateway.admin.data.erasure import Eraser
from gateway.admin.data.export import MEDIA_TYPES, begin_export
from gateway.admin.data.importing import Import
from gateway.audit import AuditTrail
from gateway.catalogue import CatalogueService
from gateway.config import Config, Scope
from gateway.connections import Connections
from gateway.ledger.registry import Registry
from gateway.orders.service import OrderService
from gateway.store.names import FIELDS
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_scope
from gateway.web.api.request import ApiRequest
from gateway.web.dependencies import current_store
from schemas.custody import EraseRequest, Erasure, ExportQuery, ImportReport, ImportRequest
from schemas.reading import Fault, Invalid, suggestion


class DataController(Controller):
    """The operator's routes for erasing customers, and exporting and importing orders."""

    path = "/admin"
    tags = ("Admin",)
    # Not for `admin:read`: the export has every customer's personal details.
    guards = (requires_scope(Scope.ADMIN),)

    @post(
        "/erase",
        operation_id="erase_customer",
        status_code=HTTP_200_OK,
        contract=Contract(example={"programme": "staff", "customer": "e-17"}),
    )
    async def erase_customer(
        self,
        request: ApiRequest,
        data: JSONBody[EraseRequest],
        registry: NamedDependency[Registry],
        eraser: NamedDependency[Eraser],
    ) -> Erasure:
        """Erases one customer's personal details from a programme's orders. It may be repeated.

        Amounts, statuses, codes and idempotency keys stay.
        """
        _require(request, "programme", data.programme, registry.programmes)
        return await eraser.erase(data.programme, data.customer, by=request.user.name)

    @get(
        "/export",
        operation_id="export_orders",
        contract=Contract(media_types=tuple(MEDIA_TYPES.values())),
    )
    async def export_orders(
        self,
        request: ApiRequest,
        params: NamedDependency[ExportQuery],
        orders: NamedDependency[OrderService],
        registry: NamedDependency[Registry],
        audit: NamedDependency[AuditTrail],
    ) -> Stream:
        """Streams orders, without codes: a JSON line for each, or a CSV row for each fulfilment.

        With `end_mark`, a complete export ends with the line `# end of export`.
        """
        programmes = registry.programmes
        if params.programme:
            _require(request, "programme", params.programme, programmes)
            programmes = [params.programme]
        return Stream(
            await begin_export(
                orders.repository, audit, programmes, params, client=request.user.name
            ),
            headers={
                "Cache-Control": "no-store",
                "Content-Disposition": f'attachment; filename="orders.{params.format}"',
            },
            media_type=MEDIA_TYPES[params.format],
        )

    @post(
        "/import",
        operation_id="import_orders",
        status_code=HTTP_200_OK,
        contract=Contract(
            errors={
                409: "`not_supported`: this provider cannot list its orders.",
                502: "The provider could not be read. What was imported stays; send it again.",
            },
            example={"connection": "gps", "programme": "staff", "since": "2026-01-01T00:00:00Z"},
        ),
    )
    async def import_orders(
        self,
        request: ApiRequest,
        data: JSONBody[ImportRequest],
        orders: NamedDependency[OrderService],
        catalogues: NamedDependency[CatalogueService],
        connections: NamedDependency[Connections],
        registry: NamedDependency[Registry],
        config: NamedDependency[Config],
    ) -> ImportReport:
        """Records orders that a provider already has, and follows them. It may be repeated."""
        _require(request, "programme", data.programme, list(config.programmes))
        settings = config.programmes[data.programme]
        _require(request, "connection", data.connection, settings.providers)
        await catalogues.catch_up(settings.providers)
        connection = connections.needed(data.connection)
        parts = (orders.repository, catalogues, registry)
        return await Import(data, connection, settings, *parts, by=request.user.name).run()


def _require(request: ApiRequest, field: str, name: str, known: list[str]) -> None:
    if name not in known:
        names = current_store(request.app).names.to_current
        fix = suggestion(name, (names.name(FIELDS[field], each) for each in known))
        raise Invalid(Fault(field, f"is not known here; {fix}"))
