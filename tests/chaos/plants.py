"""Bugs that the run must catch. Each is patched into the gateways' processes as they start."""

import contextlib
import itertools
import os
import sys
from collections.abc import Callable
from email.utils import make_msgid
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from gateway.admin.recovery.gap_check import GapCheck, Verdict
from gateway.admin.recovery.restore_check import RestoreCheck
from gateway.catalogue import pricing
from gateway.connections.gaps import Gaps
from gateway.ledger.sender import GuardedSender
from gateway.mail import sender as mail_sender
from gateway.mail.relay import Rejected, RelaySession
from gateway.orders import mailing
from gateway.orders.held import release
from gateway.orders.model.records import OrderRecord
from gateway.orders.recovered.lookalikes import Lookalikes
from gateway.orders.rules import spend_limits
from gateway.orders.views import order as views
from gateway.tools.backup import copier
from providers.errors import NotSent, OutcomeUnknown
from providers.http import ProviderHttp
from schemas.holds import ApprovalDecision


def environment(name):
    """For a gateway that is to have this bug."""
    here = Path(__file__).parent
    paths = [here / "planting", here.parents[1], os.environ.get("PYTHONPATH")]
    return {"CHAOS_PLANT": name, "PYTHONPATH": os.pathsep.join(map(str, filter(None, paths)))}


def _wrong_codes():
    real = views.codes_view
    _swap(real, lambda order: [replace(code, value=code.value[::-1]) for code in real(order)])


def _totals_times_ten():
    real = pricing.totals

    def totals(costs, terms):
        cost, total = real(costs, terms)
        return cost, replace(total, amount=total.amount * 10)

    _swap(real, totals)


def _no_spend():
    _swap(spend_limits.counters_for, lambda *_: {})


def _dropped_sends():
    real, turns = ProviderHttp.send, itertools.cycle([True, False])

    async def send(self, write, **options):
        if next(turns):
            raise OutcomeUnknown("connection_lost", "the connection broke")
        return await real(self, write, **options)

    ProviderHttp.send = send


def _5xx_means_not_sent():
    real = ProviderHttp.send

    async def send(self, write, **options):
        try:
            return await real(self, write, **options)
        except OutcomeUnknown as error:
            if error.code == "provider_error":
                raise NotSent(error.code, str(error)) from error
            raise

    ProviderHttp.send = send


def _claim_after_send():
    """The store hears of a send only once it has an outcome."""
    real_claim, real_try = GuardedSender._claim, GuardedSender._try

    async def no_claim(self, attempt, connection):
        return connection.settings.timeout

    async def send_and_then_claim(self, attempt, connection):
        result = await real_try(self, attempt, connection)
        await real_claim(self, attempt, connection)
        return result

    GuardedSender._claim, GuardedSender._try = no_claim, send_and_then_claim


def _sent_early():
    real = OrderRecord.hold_due_at.fget

    def hold_due_at(order):
        due_at = real(order)
        return due_at and (due_at if order.awaits_approval else order.created_at)

    OrderRecord.hold_due_at = property(hold_due_at)


def _sent_unapproved():
    def approve_if_due(order, now):
        approval = order.hold and order.hold.approval
        if order.awaits_approval and now >= approval.expires_at:
            approval.decision, approval.decided_at = ApprovalDecision.APPROVED, now

    _swap(release.expire_if_due, approve_if_due)


def _mail_given_up():
    """A relay that says "later" is taken to mean "never"."""
    real = mail_sender._retry_or_fail

    def fail(order, email, failure, settings, now):
        real(order, email, Rejected(str(failure)), settings, now)

    _swap(real, fail)


def _mail_to_customer():
    _swap(mailing.address_of, lambda order: order.customer.email)


def _new_message_ids():
    real = mail_sender.compose

    def compose(letter, templates, settings, **headers):
        return real(
            letter, templates, settings, **headers | {"message_id": make_msgid("", "x.test")}
        )

    _swap(real, compose)


def _mail_twice():
    real = RelaySession.send

    async def send(self, message, **options):
        await real(self, message, **options)
        await real(self, message, **options)

    RelaySession.send = send


def _refusal_means_sent():
    real = RelaySession.send

    async def send(self, message, **options):
        with contextlib.suppress(Rejected):
            await real(self, message, **options)

    RelaySession.send = send


def _no_rebuild():
    async def is_lost(self, copies, since):
        return False

    RestoreCheck._is_lost = is_lost


def _slow_copy():
    copier.INTERVAL = 60


def _no_lookalikes():
    async def add(self, connection, seen):
        pass

    Lookalikes.add = add


def _blind_to_snapshots():
    async def run(self, connection, since):
        return Verdict.NO_SIGN

    async def mark_old(self, since):
        pass

    GapCheck.run, Gaps.mark_old = run, mark_old


def _swap(function, replacement):
    """Also in the modules that have imported it by name."""
    for name, module in list(sys.modules.items()):
        if name.startswith("gateway.") and vars(module).get(function.__name__) is function:
            setattr(module, function.__name__, replacement)


class Plant(NamedTuple):
    plant: Callable[[], None]
    # The count that must catch it.
    caught_by: str
    # For how many seconds a sound gateway may raise that count too, once the orders have ended.
    sound_for: float = 0
    needs_disasters: bool = False


# A message may wait for the rest of its order's codes.
_MAIL_DUE = mailing.WAIT_FOR_CODES + 15


PLANTS = {
    "wrong-codes": Plant(_wrong_codes, "wrong codes"),
    "totals-times-ten": Plant(_totals_times_ten, "wrong amounts"),
    "no-spend": Plant(_no_spend, "wrong spend"),
    "dropped-sends": Plant(_dropped_sends, "cases beyond the bound"),
    "5xx-means-not-sent": Plant(_5xx_means_not_sent, "duplicates"),
    "claim-after-send": Plant(_claim_after_send, "duplicates"),
    "sent-early": Plant(_sent_early, "held orders sent early"),
    "sent-unapproved": Plant(_sent_unapproved, "held orders sent unapproved"),
    "mail-given-up": Plant(_mail_given_up, "codes not mailed", _MAIL_DUE),
    "mail-to-customer": Plant(_mail_to_customer, "mail to the wrong person"),
    "new-message-ids": Plant(_new_message_ids, "mail repeated"),
    "mail-twice": Plant(_mail_twice, "mail repeated"),
    "refusal-means-sent": Plant(_refusal_means_sent, "wrong hand-overs", _MAIL_DUE),
    "no-rebuild": Plant(_no_rebuild, "purchases off the books", needs_disasters=True),
    "slow-copy": Plant(_slow_copy, "orders lost from before the copy", needs_disasters=True),
    "no-lookalikes": Plant(_no_lookalikes, "duplicates", needs_disasters=True),
    "blind-to-snapshots": Plant(_blind_to_snapshots, "snapshots not noticed", needs_disasters=True),
}
