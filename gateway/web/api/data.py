"""Erasure, export and import."""

from gateway.admin.export import MEDIA_TYPES, export
from gateway.admin.importing import Import
from gateway.config import Scope
from gateway.web.api.routes import ADMIN, Call, Routes
from gateway.web.responses import Answer
from schemas.custody import EraseRequest, Erasure, ExportQuery, ImportReport, ImportRequest
from schemas.orders import Order
from schemas.reading import Fault, Invalid, suggestion

routes = Routes("Admin")


@routes("POST", f"{ADMIN}/erase", Scope.ADMIN, example={"programme": "staff", "customer": "e-17"})
async def erase_customer(call: Call, body: EraseRequest) -> Erasure:
    """Erases one customer's personal details from a programme's orders. It may be repeated.

    Amounts, statuses, codes and idempotency keys stay.
    """
    _require("programme", body.programme, call.gateway.registry.programmes)
    eraser = call.gateway.maintenance.eraser
    return await eraser.erase(body.programme, body.customer, by=call.client.name)


@routes("GET", f"{ADMIN}/export", Scope.ADMIN, media_types=tuple(MEDIA_TYPES.values()))
async def export_orders(call: Call, query: ExportQuery) -> Answer[Order]:
    """Streams orders, without codes: a JSON line for each, or a CSV row for each fulfilment.

    With `end_mark`, a complete export ends with the line `# end of export`.
    """
    programmes = call.gateway.registry.programmes
    if query.programme:
        _require("programme", query.programme, programmes)
        programmes = [query.programme]
    await call.gateway.store.call("PING")  # once the stream has begun, it is too late for a 503
    return Answer(
        export(call.gateway.orders.repository, programmes, query),
        headers={
            "Cache-Control": "no-store",
            "Content-Disposition": f'attachment; filename="orders.{query.format}"',
        },
        media_type=MEDIA_TYPES[query.format],
    )


@routes(
    "POST",
    f"{ADMIN}/import",
    Scope.ADMIN,
    errors={
        409: "`not_supported`: this provider cannot list its orders.",
        502: "The provider could not be read. What was imported stays; send it again.",
    },
    example={"connection": "gps", "programme": "staff", "since": "2026-01-01T00:00:00Z"},
)
async def import_orders(call: Call, body: ImportRequest) -> ImportReport:
    """Makes orders of those that a provider already has, and follows them. It may be repeated."""
    gateway = call.gateway
    _require("programme", body.programme, list(call.programmes))
    settings = call.programmes[body.programme]
    _require("connection", body.connection, settings.providers)
    connection = gateway.connections.needed(body.connection)
    parts = (gateway.orders.repository, gateway.catalogues, gateway.registry)
    return await Import(body, connection, settings, *parts, by=call.client.name).run()


def _require(field: str, name: str, known: list[str]) -> None:
    if name not in known:
        raise Invalid(Fault(field, f"is not known here; {suggestion(name, known)}"))
