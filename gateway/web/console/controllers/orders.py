"""Finding an order, and what happened to it."""

import secrets
from base64 import urlsafe_b64decode, urlsafe_b64encode
from typing import Any

from litestar import Controller, Request, get, post
from litestar.di import NamedDependency, Provide
from litestar.params import FromPath
from litestar.response import Redirect, Template
from msgspec.structs import replace

from gateway.config import Config, Scope
from gateway.ledger.records import is_position, name_in
from gateway.ledger.registry import Registry
from gateway.lib.errors import BadRequest, Forbidden, NotFound
from gateway.mail.service import MailService, emails_view
from gateway.operations.repository import on_order
from gateway.operations.service import OperationService
from gateway.orders.service import OrderService
from gateway.orders.views.order import order_view
from gateway.store import CannotDecrypt, Store
from gateway.telemetry.links import links_to
from gateway.web.console.forms import Fields
from gateway.web.console.links import redirect_to
from gateway.web.console.search import OrderFinder, OrderSearch
from gateway.web.console.sessions import ConsoleSession
from providers.errors import ProviderError
from schemas.lifecycle import Status
from schemas.mail import EmailRequest
from schemas.pages import bad_cursor
from schemas.reading import read
from schemas.text import Label

MAX_OPERATIONS = 100

_ENCRYPTION_CONTEXT = "console-search"


class EmailForm(EmailRequest, frozen=True, kw_only=True):
    # Made with the page, so that a form which is submitted twice sends once.
    key: Label


async def provide_finder(
    orders: NamedDependency[OrderService],
    operations: NamedDependency[OperationService],
    registry: NamedDependency[Registry],
) -> OrderFinder:
    return OrderFinder(orders.repository, operations.repository, registry)


class OrderPageController(Controller):
    """The pages for finding an order and reading its history."""

    path = "/orders"
    dependencies = {"finder": Provide(provide_finder)}

    @post(open_to_readers=True)
    async def search_orders(
        self,
        request: Request[Any, Any, Any],
        finder: NamedDependency[OrderFinder],
        store: NamedDependency[Store],
        fields: NamedDependency[Fields],
    ) -> Redirect:
        """Redirects to the one order found, or to the results with the search text encrypted.

        The text may be a customer's id, and proxies log addresses.
        """
        search = read(fields, OrderSearch)
        found = await finder.find(search, None)
        if search.text and len(found.data) == 1 and not found.next_cursor:
            return redirect_to(request, "orders", found.data[0].id)
        encrypted = search.text and _encrypt(store, search.text)
        return redirect_to(
            request, "orders", find=encrypted, status=search.status, programme=search.programme
        )

    @get()
    async def list_orders(
        self,
        config: NamedDependency[Config],
        finder: NamedDependency[OrderFinder],
        store: NamedDependency[Store],
        fields: NamedDependency[Fields],
    ) -> Template:
        encrypted, cursor = fields.pop("find", None), fields.pop("cursor", None)
        if cursor and not is_position(cursor):
            raise bad_cursor()
        search = replace(read(fields, OrderSearch), text=encrypted and _decrypt(store, encrypted))
        found = await finder.find(search, cursor)
        context = {
            "search": search,
            "query": {"find": encrypted, "status": search.status, "programme": search.programme},
            "programmes": list(config.programmes),
            "statuses": list(Status),
            "orders": [order_view(order) for order in found.data],
            "cursor": cursor,
            "next_cursor": found.next_cursor,
        }
        return Template("orders.html", context=context)

    @get("/{order_id:str}")
    async def show_order(
        self,
        order_id: FromPath[str],
        orders: NamedDependency[OrderService],
        operations: NamedDependency[OperationService],
        registry: NamedDependency[Registry],
        mail: NamedDependency[MailService],
        session: NamedDependency[ConsoleSession],
    ) -> Template:
        versioned = await orders.repository.locate(order_id, registry.programmes)
        if versioned is None:
            raise NotFound("order")
        order, repository = versioned.record, operations.repository
        positions = await repository.index.positions(
            order.programme, on_order(order.id), limit=MAX_OPERATIONS, newest_first=True
        )
        loaded = await repository.load_many(order.programme, [name_in(each) for each in positions])
        origins = links_to(order.traceparent)
        can_email = _may_email(session, order.programme) and mail.can_send(order)
        # The template gets views, which hold no codes.
        context = {
            "order": order_view(order),
            "client": order.client,
            "operations": [each.record.view() for each in loaded],
            "emails": emails_view(order),
            "email_key": secrets.token_hex(16) if can_email else None,
            "trace_id": f"{origins[0].context.trace_id:032x}" if origins else None,
        }
        return Template("order.html", context=context)

    @post("/{order_id:str}/refresh")
    async def refresh_order(
        self,
        request: Request[Any, Any, Any],
        order_id: FromPath[str],
        orders: NamedDependency[OrderService],
    ) -> Redirect:
        try:
            await orders.refresh(order_id)
        except ProviderError:
            return redirect_to(request, "orders", order_id, done="order_not_refreshed")
        return redirect_to(request, "orders", order_id, done="order_refreshed")

    # It needs the `codes:read` scope, not `admin`.
    @post("/{order_id:str}/emails", open_to_readers=True)
    async def email_order(
        self,
        request: Request[Any, Any, Any],
        order_id: FromPath[str],
        orders: NamedDependency[OrderService],
        mail: NamedDependency[MailService],
        registry: NamedDependency[Registry],
        session: NamedDependency[ConsoleSession],
        fields: NamedDependency[Fields],
    ) -> Redirect:
        session.client.require(Scope.CODES_READ)
        if (versioned := await orders.repository.locate(order_id, registry.programmes)) is None:
            raise NotFound("order")
        order, form = versioned.record, read(fields, EmailForm)
        if not _may_email(session, order.programme):
            raise Forbidden("programme_missing", "This key may not use that order's programme.")
        wanted, client = EmailRequest(email=form.email), session.client.name
        await mail.send_again(order.programme, order.id, wanted, key=form.key, client=client)
        return redirect_to(request, "orders", order.id, done="email_queued")


def _may_email(session: ConsoleSession, programme: str) -> bool:
    """Whoever can send a code to an address of their choice can read it."""
    return Scope.CODES_READ in session.client.scopes and programme in session.client.programmes


def _encrypt(store: Store, text: str) -> str:
    return urlsafe_b64encode(store.encryptor.encrypt(text.encode(), _ENCRYPTION_CONTEXT)).decode()


def _decrypt(store: Store, encrypted: str) -> str:
    try:
        return store.encryptor.decrypt(urlsafe_b64decode(encrypted), _ENCRYPTION_CONTEXT).decode()
    except (CannotDecrypt, ValueError):
        raise BadRequest("search_unreadable", "That search link is broken. Search again.") from None
