"""Buys a probe's one item, and cancels it, by way of a gateway of its own.

That gateway has one connection, one programme and a store that nothing else uses. So the order gets
the usual checks, quote and send guard, and no platform, webhook or budget hears of it. It does no
background work: whatever is queued is sent only by another run of the same command.
"""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches

from msgspec.structs import replace

from gateway.bootstrap import Gateway, open_gateway
from gateway.config import Config, ProgrammeSettings
from gateway.ledger.send_state import Phase
from gateway.lib.errors import ApiError
from gateway.operations.records import Step
from gateway.operations.service import OperationContext
from gateway.orders.model.records import OrderRecord
from gateway.store import StoreSettings
from providers.errors import ProviderError
from providers.listings import ANYWHERE, Listing, Offer
from providers.port import ConnectionSettings
from schemas.catalogue import Variant
from schemas.money import Money
from schemas.operations import CancelRequest
from schemas.reading import Invalid
from schemas.requests import (
    Customer,
    ItemRequest,
    OrderRequest,
    OrderUpdate,
    Recipient,
    RecipientUpdate,
)

PROGRAMME = CLIENT = "probe"
# The number is from a range that is reserved for fiction.
CUSTOMER = Customer(id="gatewayprobe", name="Gateway Probe", phone="+442079460000")
# Seconds to wait for an answer. The connection's `timeout` ends a call long before.
_ANY_CALL = 86400.0


class CannotOrder(Exception):
    """The probe's order cannot be placed, and nothing was sent. The message says what to change."""


@dataclass(frozen=True, kw_only=True, repr=False)
class ProbeOrder:
    """What `--order` asks for."""

    sku: str
    recipient: Recipient
    store: StoreSettings
    # Called with the quote before anything is sent. It raises to refuse.
    confirm: Callable[[Money], Awaitable[None]]
    quantity: int = 1
    value: Decimal | None = None
    # Together with the provider's address and the SKU, this makes the idempotency key.
    key: str = "1"
    # If set, the recipient's email is changed to this once the order is made.
    new_email: str | None = None
    cancel: bool = False
    # Seconds for which to follow the order, and then its cancel.
    wait: float = 60


class Buyer:
    """Places, follows, changes and cancels a probe's one order."""

    def __init__(self, gateway: Gateway, connection: str, wanted: ProbeOrder) -> None:
        self._gateway = gateway
        self._connection = connection
        self._wanted = wanted
        self._orders = gateway.orders
        base_url = gateway.config.providers[connection].base_url
        self._key = f"{base_url} {wanted.sku} {wanted.key}"

    async def buy(self, listings: list[Listing]) -> tuple[OrderRecord, bool]:
        """The key's order, and whether an earlier run had already sent it."""
        repository = self._orders.repository
        key = repository.key_for(PROGRAMME, self._key)
        versioned = await repository.load(PROGRAMME, key)
        if versioned is None:
            await self._record(listings)
            versioned = await repository.load(PROGRAMME, key)
            assert versioned is not None, "it has just been recorded"
        elif versioned.record.parts[0].send_state.phase is Phase.QUEUED:
            await self._wanted.confirm(versioned.record.cost)
        else:
            return versioned.record, True
        (part,) = versioned.record.parts
        return (await self._orders.sender.send(versioned, part.id)).record, False

    async def refreshed(self, order: OrderRecord) -> OrderRecord:
        """The order, read from the provider or, if its reply was lost, searched for."""
        if (part := order.parts[0]).send_state.phase is Phase.CLAIMED:
            # A killed run left this claim. Once it has lapsed, `send` marks it `unconfirmed`.
            versioned = await self._orders.repository.get(PROGRAMME, order.id)
            order = (await self._orders.sender.send(versioned, part.id)).record
        with contextlib.suppress(ProviderError):
            return await self._orders.refresh(order.id)
        return order

    async def change_email(self, order: OrderRecord, email: str) -> None:
        """Buys nothing, so it may be repeated. Raises ProviderError or ApiError."""
        versioned = await self._orders.repository.get(PROGRAMME, order.id)
        update = OrderUpdate(recipient=RecipientUpdate(email=email))
        await self._orders.update(versioned, update, by=CLIENT)

    async def cancel(self, order: OrderRecord) -> Step:
        """Sends the cancel unless it has been sent, and reads what has become of it."""
        operations = self._gateway.operations
        context = OperationContext(PROGRAMME, CLIENT, self._key, wait=_ANY_CALL)
        record, _ = await operations.cancel(context, order.id, CancelRequest(reason="A test order"))
        versioned = await operations.repository.get(PROGRAMME, record.id)
        return (await operations.sender.send(versioned, record.parts[0].id)).record.parts[0]

    async def _record(self, listings: list[Listing]) -> None:
        request = _request(self._wanted, listings)
        try:
            await self._gateway.catalogues.refresh(self._connection)
            total = (await self._orders.preview(PROGRAMME, request, key=self._key)).total
            assert total is not None, "a new key has a quote"
            await self._wanted.confirm(total)
            request = replace(request, max_total=total)
            await self._orders.place(
                PROGRAMME, request, key=self._key, client=CLIENT, wait=_ANY_CALL
            )
        except Invalid as invalid:
            raise CannotOrder(f"{invalid}. Give a recipient's details with --recipient.") from None
        except (ApiError, ProviderError) as error:
            raise CannotOrder(f"The order could not be made: {error}") from None


@contextlib.asynccontextmanager
async def open_buyer(
    connection: str, settings: ConnectionSettings, wanted: ProbeOrder
) -> AsyncIterator[Buyer]:
    config = Config(
        store=wanted.store,
        # `absent_after` would send a lost order again.
        providers={connection: replace(settings, formerly=None, absent_after=None)},
        programmes={PROGRAMME: ProgrammeSettings(providers=[connection])},
    )
    async with open_gateway(config, role=None) as gateway:
        yield Buyer(gateway, connection, wanted)


def choices_in(listings: list[Listing]) -> dict[str, tuple[Variant, Offer]]:
    """The catalogue's variants by SKU, or by a longer name where products share a SKU."""
    return {
        offer.qualified_sku or variant.sku: (variant, offer)
        for listing in listings
        for variant, offer in zip(listing.product.variants, listing.offers, strict=True)
    }


def _request(wanted: ProbeOrder, listings: list[Listing]) -> OrderRequest:
    choices = choices_in(listings)
    if wanted.sku not in choices:
        alike = [name for name, (variant, _) in choices.items() if variant.sku == wanted.sku]
        if alike:
            raise CannotOrder(f"--order: products share that SKU; use one of {', '.join(alike)}")
        some = ", ".join(get_close_matches(wanted.sku, choices, n=5, cutoff=0))
        raise CannotOrder(f"--order: the catalogue has no SKU {wanted.sku}; the nearest: {some}")
    variant, offer = choices[wanted.sku]
    value = None
    if wanted.value is not None:
        value = Money.rounded(wanted.value, offer.currency)
        if value.amount != wanted.value:
            raise CannotOrder(f"--value: {offer.currency} does not have that many decimal places.")
    elif variant.value_range and not (value := variant.value_range.min):
        raise CannotOrder(f"SKU {wanted.sku} has no least value. Choose one with --value.")
    recipient = wanted.recipient
    if recipient.destination is None:
        country = next(iter(offer.shipping), ANYWHERE).replace(ANYWHERE, "GB")[:2]
        recipient = replace(recipient, country=country)
    item = ItemRequest(
        variant=variant.id,
        quantity=wanted.quantity,
        value=value,
        options={option.key: option.values[0] for option in variant.options if option.values},
    )
    return OrderRequest(customer=CUSTOMER, recipient=recipient, items=[item])
