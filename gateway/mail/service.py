"""What callers can ask of an order's e-mail, and the background work that sends it."""

import copy
from collections.abc import Callable

from gateway.audit import AuditTrail
from gateway.catalogue import CatalogueService
from gateway.config import Config
from gateway.config.mail import MailSettings
from gateway.connections.gaps import Gaps
from gateway.ledger.idempotency import fingerprint
from gateway.ledger.records import QueueKind, as_datetime
from gateway.ledger.scheduler import LocalJobHandler, Scheduler
from gateway.ledger.values import Versioned
from gateway.lib.drill import refuse_in_drill
from gateway.lib.errors import Conflict, TooManyRequests, Unprocessable
from gateway.mail.sender import BeingRefunded, MailSender
from gateway.orders import mailing
from gateway.orders.model.emails import EmailRecord, MailRecord
from gateway.orders.model.handover import own_email
from gateway.orders.model.records import OrderRecord, item_id
from gateway.orders.repository import OrderRepository
from gateway.telemetry.links import name_order
from providers.port import DAY
from schemas.audit import AuditAction
from schemas.mail import EmailRequest, OrderEmail
from schemas.reading import Fault, Invalid


class MailService:
    """Lists an order's e-mails, and records a request to send it again."""

    def __init__(
        self,
        repository: OrderRepository,
        catalogues: CatalogueService,
        scheduler: Scheduler,
        audit: AuditTrail,
        config: Callable[[], Config],
        being_refunded: BeingRefunded,
        gaps: Gaps,
    ) -> None:
        self.sender = sender = MailSender(repository, catalogues, config, being_refunded, gaps)
        self._repository = repository
        self._audit = audit
        self._config = config
        scheduler.assign(LocalJobHandler(repository, QueueKind.MAIL, sender.send_due, sender.room))

    def can_send(self, order: OrderRecord) -> bool:
        return bool(self.sender.settings and not order.erased and mailing.mailable(order))

    async def emails(self, programme: str, order_id: str) -> list[OrderEmail]:
        return emails_view((await self._load(programme, order_id)).record)

    async def send_again(
        self, programme: str, order_id: str, request: EmailRequest, *, key: str, client: str
    ) -> tuple[OrderEmail, bool]:
        """Returns the key's e-mail, and whether this call queued it.

        It has all that can be told of the order, and takes the place of any that is still waiting.
        """
        versioned, store = await self._load(programme, order_id), self._repository.store
        key_hash = store.encryptor.digest("email key", versioned.record.key, key)[:16]
        digest = fingerprint(store.encryptor, request)
        created = False

        def edit(order: OrderRecord, now: float) -> None:
            nonlocal created
            if created := all(email.request_key != key_hash for email in _emails(order)):
                refuse_in_drill(store)
                email = _add_request(order, request, self._config().mail, now)
                email.requested_by, email.request_key, email.fingerprint = client, key_hash, digest
                order.note(None, now, type="operation", code="email_requested", by=client)

        # Tried on a copy first, so that only a request that passes its checks is audited.
        edit(copy.deepcopy(versioned.record), store.now())
        if created:
            await self._audit.record(
                AuditAction.CODE_EMAIL,
                client,
                programme=programme,
                order_id=versioned.record.id,
                detail="another_address" if request.email else None,
            )
            versioned = await self._repository.change(versioned, edit)
        order = versioned.record
        index = [email.request_key for email in _emails(order)].index(key_hash)
        if _emails(order)[index].fingerprint != digest:
            detail = "This Idempotency-Key asked for an e-mail to another address. Use a new key."
            raise Unprocessable("idempotency_key_reused", detail)
        return emails_view(order)[index], created

    async def _load(self, programme: str, order_id: str) -> Versioned[OrderRecord]:
        versioned = await self._repository.get(programme, order_id)
        name_order(versioned.record.id)
        return versioned


def emails_view(order: OrderRecord) -> list[OrderEmail]:
    return [
        OrderEmail(
            id=f"eml{order.key}{index:02}",
            status=email.status,
            item_ids=sorted({item_id(order.key, each.position) for each in email.contents}),
            reason=email.reason,
            requested_by=email.requested_by,
            message_id=email.message_id,
            created_at=as_datetime(email.created_at),
            ended_at=as_datetime(email.ended_at) if email.ended_at else None,
        )
        for index, email in enumerate(_emails(order))
    ]


def _emails(order: OrderRecord) -> list[EmailRecord]:
    return order.mail.emails if order.mail else []


def _add_request(
    order: OrderRecord, request: EmailRequest, settings: MailSettings | None, now: float
) -> EmailRecord:
    if settings is None:
        raise Conflict("mail_not_configured", "The gateway's configuration has no [mail] table.")
    if order.erased:
        raise Conflict("order_erased", "This order's people were erased, so it is never mailed.")
    if not (contents := mailing.mailable(order)):
        detail = "This order has no valid code, message or parcel for the gateway to tell of."
        raise Conflict("nothing_to_send", detail)
    # A provider's copy does not show whether its address was filled in from the customer.
    if not request.email and (order.lacks_request or not own_email(order)):
        message = "is required, as the order has no address known to be the recipient's own"
        raise Invalid(Fault("email", message, "required"))
    recent = [e.created_at for e in _emails(order) if e.requested_by and e.created_at > now - DAY]
    if len(recent) >= (most := settings.resends_per_day):
        raise TooManyRequests(
            "too_many_emails",
            f"An order may be sent again {most} times in 24 hours (mail.resends_per_day).",
            retry_after=recent[-most] + DAY - now if most else None,
        )
    order.mail = order.mail or MailRecord()
    order.mail.address = request.email
    order.mail.emails.append(email := mailing.new_email(contents, now))
    return email
