"""An adapter for Acme, a made-up seller of e-mailed gift cards."""

from collections.abc import AsyncIterator, Callable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, TypeVar

import httpx

from providers import (
    ANYWHERE,
    Adapter,
    Asset,
    CatalogueBatch,
    CodesState,
    Concern,
    ConnectionSettings,
    Delivery,
    Feature,
    Finding,
    Kind,
    Listing,
    NotSent,
    Offer,
    Placement,
    Product,
    ProviderLine,
    ProviderOrder,
    Refused,
    Reply,
    Requirement,
    Search,
    SecretText,
    Shipping,
    Status,
    Variant,
    Wire,
    Write,
    batch_of,
    decode,
    each_readable,
    findings,
    if_found,
    json_or_none,
    member,
    parse,
    price,
    product_id,
    segment,
    timestamp,
    unexpected,
    variant_id,
    word,
)

T = TypeVar("T")

ORDER_STATUS = {"new": Status.ACCEPTED, "issued": Status.FULFILLED}
REFUSALS = {(422, "sold_out"): "product_unavailable", (404, "no_such_order"): "not_found"}


class AcmeSettings(ConnectionSettings, frozen=True, kw_only=True):
    api_key: SecretText


class Card(Wire, kw_only=True):
    sku: str
    name: str
    price: Decimal
    currency: str


class Order(Wire, kw_only=True):
    id: str
    reference: str | None = None
    sku: str = ""
    status: str | None = None
    code: str | None = None


class AcmeAdapter(Adapter[AcmeSettings]):
    title = "Acme"
    settings_type = AcmeSettings
    features = frozenset({Feature.CODES})

    async def check(self) -> None:
        await self._get("list_products", "/cards", list)

    async def fetch_catalogue(self) -> AsyncIterator[CatalogueBatch]:
        yield batch_of(await self._get("list_products", "/cards", list), self._listing)

    async def prepare_order(self, placement: Placement) -> Write[ProviderOrder]:
        (line,) = placement.lines
        body = {
            "reference": placement.reference,
            "sku": line.sku,
            "quantity": line.quantity,
            "email": placement.recipient.email,
        }
        request = self._request("POST", "/orders", json=body)
        return Write("create_order", request, lambda reply: _order(_succeeded(reply)))

    async def read_order(self, order_id: str, *, since: datetime) -> ProviderOrder | None:
        with if_found():
            return await self._get("get_order", f"/orders/{segment(order_id)}", _order)
        return None

    async def find_orders(self, searches: Sequence[Search]) -> dict[str, Finding]:
        slack = timedelta(seconds=self.settings.poll_overlap)
        since = timestamp(min(search.sent_at for search in searches) - slack)
        entries = await self._get("list_orders", "/orders", list, params={"since": since})
        return findings(searches, each_readable(entries, _order), slack=slack)

    def _listing(self, entry: object) -> Listing:
        card = decode(entry, Card)
        cost = price(card.price, card.currency)
        variant = Variant(
            id=variant_id(self.name, card.sku), sku=card.sku, name=card.name, price=cost
        )
        product = Product(
            id=product_id(self.name, card.sku),
            provider=self.name,
            name=card.name,
            kind=Kind.VOUCHER,
            delivery=Delivery.EMAIL,
            requires=[Requirement.EMAIL],
            variants=[variant],
        )
        offer = Offer(
            currency=cost.currency,
            price=card.price,
            shipping={ANYWHERE: Shipping()},
            requires=product.requires,
            codes=CodesState.PENDING,
            basket=card.sku,  # Acme takes one card an order
        )
        return Listing(product, [offer])

    async def _get(self, operation: str, path: str, read: Callable[[Any], T], **content: Any) -> T:
        request = self._request("GET", path, **content)
        return await self.http.read(operation, request, lambda reply: read(_succeeded(reply)))

    def _request(self, method: str, path: str, **content: Any) -> httpx.Request:
        headers = {"X-Api-Key": self.settings.api_key}
        return self.http.request(method, path, headers=headers, **content)


def _succeeded(reply: Reply) -> Any:
    if reply.status == 200:
        return parse(reply.body)
    evidence = (reply.status, str(member(json_or_none(reply), "error")))
    if evidence == (401, "bad_key"):
        raise NotSent("credentials_rejected", "Acme rejected the call; check api_key")
    if evidence in REFUSALS:
        raise Refused(REFUSALS[evidence])
    raise unexpected(reply)


def _order(data: object) -> ProviderOrder:
    order = decode(data, Order)
    status = ORDER_STATUS.get(word(order.status))
    assets = [Asset(type="code", value=order.code)] if order.code else []
    return ProviderOrder(
        id=order.id,
        reference=order.reference,
        status=status,
        provider_status=order.status,
        lines=[ProviderLine(sku=order.sku, status=status, assets=assets)],
        concerns=[] if status else [Concern.UNFAMILIAR_STATUS],
    )
