"""Orders whose code nobody has handed over, or whose e-mail failed."""

from litestar import Controller, get
from litestar.di import NamedDependency
from litestar.response import Template

from gateway.config import Config
from gateway.ledger.registry import Registry
from gateway.orders import handovers
from gateway.orders.service import OrderService
from gateway.web.console.forms import Fields
from schemas.handover import HandoverQuery
from schemas.reading import read


class HandoverPageController(Controller):
    path = "/handovers"

    @get()
    async def list_handovers(
        self,
        config: NamedDependency[Config],
        orders: NamedDependency[OrderService],
        registry: NamedDependency[Registry],
        fields: NamedDependency[Fields],
    ) -> Template:
        query = read(fields, HandoverQuery)
        page = await handovers.page(orders.repository, config, registry.programmes, query)
        return Template("handovers.html", context={"page": page, "query": query})
