"""Sends the e-mails that orders have queued.

A message is claimed in a commit before the relay sees it, as an order is before its provider does.
Unlike an order, one whose outcome is unknown is sent again: a second copy does less harm than none.
"""

import asyncio
import random
import secrets
import time
from collections.abc import Awaitable, Callable
from email.message import EmailMessage
from functools import partial
from zoneinfo import ZoneInfo

import structlog

from gateway.catalogue import CatalogueService
from gateway.config import Config, ProgrammeSettings
from gateway.config.mail import MailSettings, MailTemplates
from gateway.connections.gaps import Gaps
from gateway.ledger.records import NO_CONNECTION, Job, QueueKind, as_datetime
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Versioned
from gateway.lib.days import DEFAULT_ZONE
from gateway.lib.errors import ApiError, NotFound
from gateway.lib.rate_limits import RateLimit
from gateway.lib.tasks import Tasks
from gateway.mail import relay
from gateway.mail.composing import compose, new_message_id
from gateway.mail.letters import letter_for
from gateway.mail.relay import AnswerLost, Deferred, MailError, Rejected, RelayUnusable
from gateway.orders import mailing
from gateway.orders.model.emails import EmailRecord
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.store import StoreUnavailable
from gateway.telemetry import metrics
from gateway.telemetry.links import about_order
from schemas.catalogue import Product
from schemas.mail import EmailStatus

# Connections to the relay, from each process.
AT_ONCE = 8
# The longest sleep before the settings are read again, so that a reload is soon followed.
_LONGEST_WAIT = 1.0
_STORE_RETRY = 0.25
# Seconds after a gap for which earlier orders' mail waits for the providers' listings.
LONGEST_GAP_WAIT = 15

# For a programme and an order's id: the fulfilments whose refund has no outcome yet.
BeingRefunded = Callable[[str, str], Awaitable[set[str]]]

log = structlog.get_logger()


class RefundPending(MailError):
    code = "refund_pending"


class MailSender:
    """Takes each due e-mail of an order to the relay, and stores what came of it."""

    def __init__(
        self,
        repository: OrderRepository,
        catalogues: CatalogueService,
        config: Callable[[], Config],
        being_refunded: BeingRefunded,
        gaps: Gaps,
    ) -> None:
        self._repository = repository
        self._store = repository.store
        self._catalogues = catalogues
        self._config = config
        self._being_refunded = being_refunded
        self._gaps = gaps
        self._sends = Tasks()
        self._closing = False

    @property
    def settings(self) -> MailSettings | None:
        """None while nothing may be sent. Queued mail then stays in its queue."""
        return None if self._closing or self._store.drill_since else self._config().mail

    def room(self) -> int:
        return AT_ONCE if self.settings else 0

    async def close(self, timeout: float) -> None:
        """Lets messages that are at the relay finish, or each would be sent again."""
        self._closing = True
        await self._sends.drain(timeout)

    async def send_due(self, programme: str, part_id: str) -> None:
        while (due := await self._next_due(programme, part_id)) and (
            settings := await self._turn(due[0].record)
        ):
            order = due[0].record
            with about_order("send e-mail", order.id, order.traceparent):
                await self._attempt(*due, settings)

    async def _next_due(
        self, programme: str, part_id: str
    ) -> tuple[Versioned[OrderRecord], int] | None:
        """The order, and the index of its first e-mail that is due."""
        for versioned, _ in await self._repository.load_parts(programme, [part_id]):
            mail, now = versioned.record.mail, self._store.now()
            for index, email in enumerate(mail.emails if mail else ()):
                if (due_at := email.send_state.due_at) is not None and due_at <= now:
                    return versioned, index
        await self._repository.requeue(programme, Job(QueueKind.MAIL, NO_CONNECTION, part_id))
        return None

    async def _turn(self, order: OrderRecord) -> MailSettings | None:
        """Waits for a turn under the rate limit, and returns the settings that then apply."""
        while settings := self.settings:
            if await self._may_be_old(order):
                await asyncio.sleep(_STORE_RETRY)
                continue
            wait = await self._rate_limit(settings).take(max_wait=_LONGEST_WAIT)
            await asyncio.sleep(min(wait, _LONGEST_WAIT))
            if wait <= _LONGEST_WAIT:
                break
        return self.settings

    async def _may_be_old(self, order: OrderRecord) -> bool:
        """After a gap, any provider's listing may show that this mail has been sent already.

        A listing that has failed or is slow is not waited for: no provider may stop all mail.
        """
        gaps = self._gaps

        def awaited() -> set[str]:
            is_recent = self._store.now() < gaps.state.ended + LONGEST_GAP_WAIT
            return set(gaps.unlisted) - gaps.state.failed if is_recent else set()

        return await gaps.stops(order.created_at, awaited)

    def _rate_limit(self, settings: MailSettings) -> RateLimit:
        return RateLimit(self._store, "@mail", per_second=settings.rate_limit)

    async def _attempt(
        self, versioned: Versioned[OrderRecord], index: int, settings: MailSettings
    ) -> None:
        if _email(versioned.record, index).send_state.phase is Phase.CLAIMED:
            await self._repository.change(versioned, partial(_give_up_claim, index, settings))
            return
        try:
            async with relay.connected(settings) as session:
                if self.settings:
                    await self._sends.start(self._send(session, versioned, index, settings))
        except RelayUnusable as error:
            await self._report(versioned.record, error, settings)
            await self._repository.change(versioned, partial(_put_off, index, error, settings))

    async def _send(
        self,
        session: relay.RelaySession,
        versioned: Versioned[OrderRecord],
        index: int,
        settings: MailSettings,
    ) -> None:
        """The claim comes after the connection, so the message is of the order as it is now."""
        if await self._awaits_refund(versioned.record, index):
            pending = RefundPending("a cancel or refund may be about to void what it tells of")
            await self._repository.change(versioned, partial(_put_off, index, pending, settings))
            return
        token, deadline = secrets.token_hex(8), time.monotonic() + settings.timeout
        versioned = await self._repository.change(
            versioned, partial(_claim, index, token, settings)
        )
        order = versioned.record
        if not _email(order, index).send_state.is_claimed_by(token):
            return
        failure: MailError | None = None
        try:
            message = self._message(order, _email(order, index), settings)
            if (time_left := deadline - time.monotonic()) < settings.timeout / 2:
                raise Deferred("the claim took too long to store")
            await session.send(message, timeout=time_left)
        except MailError as error:
            failure = error
        await self._commit_outcome(versioned, partial(_finish, index, token, failure, settings))
        await self._report(order, failure, settings)

    async def _awaits_refund(self, order: OrderRecord, index: int) -> bool:
        refunded = await self._being_refunded(order.programme, order.id)
        positions = {item.position for p in order.parts if p.id in refunded for item in p.items}
        return any(content.position in positions for content in _email(order, index).contents)

    async def _commit_outcome(
        self, versioned: Versioned[OrderRecord], edit: Callable[[OrderRecord, float], None]
    ) -> None:
        """Outlasts an outage of the store, since the relay's answer is known nowhere else."""
        while True:
            try:
                await self._repository.change(versioned, edit)
            except StoreUnavailable:
                await asyncio.sleep(_STORE_RETRY)
            else:
                return

    async def _report(
        self, order: OrderRecord, failure: MailError | None, settings: MailSettings
    ) -> None:
        metrics.EMAIL_ATTEMPTS.labels(order.programme, failure.code if failure else "sent").inc()
        if failure:
            log.warning("email_not_sent", reason=failure.code, detail=str(failure))
        if isinstance(failure, RelayUnusable):
            # Every gateway waits, or a long queue would try the relay once for each message.
            await self._rate_limit(settings).back_off(settings.retry_first)

    def _message(
        self, order: OrderRecord, email: EmailRecord, settings: MailSettings
    ) -> EmailMessage:
        # A programme that has been retired still owes its codes.
        programme = self._config().programmes.get(order.programme)
        letter = letter_for(
            order,
            email.contents,
            products=self._products(order, programme) if programme else {},
            zone=ZoneInfo(programme.time_zone if programme else DEFAULT_ZONE),
            sender_name=settings.sender.name,
        )
        return compose(
            letter,
            programme.mail_templates if programme else MailTemplates(),
            settings,
            to=mailing.address_of(order) or "",
            message_id=str(email.message_id),
            date=as_datetime(self._store.now()),
        )

    def _products(self, order: OrderRecord, programme: ProgrammeSettings) -> dict[int, Product]:
        view, products = self._catalogues.view(programme), {}
        for item in order.items:
            try:
                choice = view.find_variant(item.sourcing.variant)
            except ApiError:  # a code does not wait for a catalogue
                continue
            if choice:
                products[item.position] = choice.product
        return products


def _email(order: OrderRecord, index: int) -> EmailRecord:
    if order.mail is None:
        raise NotFound("e-mail")
    return order.mail.emails[index]


def _is_due(email: EmailRecord, now: float) -> bool:
    state = email.send_state
    return state.phase is Phase.QUEUED and (state.due_at or 0) <= now


def _claim(index: int, token: str, settings: MailSettings, order: OrderRecord, now: float) -> None:
    if _is_due(email := _email(order, index), now):
        state = email.send_state
        state.claim(token, sequence=state.sequence, now=now, timeout=settings.timeout)
        email.message_id = email.message_id or new_message_id(settings)
        email.first_tried_at = email.first_tried_at or now


def _finish(
    index: int,
    token: str,
    failure: MailError | None,
    settings: MailSettings,
    order: OrderRecord,
    now: float,
) -> None:
    email = _email(order, index)
    if failure is None:
        # Even if the claim has run out meanwhile: this may still spare the recipient a second copy.
        if email.status is not EmailStatus.SENT:
            mailing.end(order, email, EmailStatus.SENT, now)
    elif email.send_state.is_claimed_by(token):
        _retry_or_fail(order, email, failure, settings, now)


def _put_off(
    index: int, failure: MailError, settings: MailSettings, order: OrderRecord, now: float
) -> None:
    if _is_due(email := _email(order, index), now):
        _retry_or_fail(order, email, failure, settings, now)


def _give_up_claim(index: int, settings: MailSettings, order: OrderRecord, now: float) -> None:
    if (email := _email(order, index)).send_state.has_lapsed(now):
        failure = AnswerLost("the gateway that was sending it never stored the relay's answer")
        _retry_or_fail(order, email, failure, settings, now)


def _retry_or_fail(
    order: OrderRecord, email: EmailRecord, failure: MailError, settings: MailSettings, now: float
) -> None:
    state = email.send_state
    email.first_tried_at = email.first_tried_at or now
    if isinstance(failure, Rejected) or now >= email.first_tried_at + settings.retry_for:
        mailing.end(order, email, EmailStatus.FAILED, now, failure.reason)
        return
    if isinstance(failure, AnswerLost):
        state.mark_unconfirmed(now)
    pause = min(settings.retry_first * 2 ** min(state.failed_tries, 30), settings.retry_longest)
    state.retry(now + pause * random.uniform(0.8, 1))
    email.reason = failure.reason
