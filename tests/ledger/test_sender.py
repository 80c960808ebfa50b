"""The send guard over a real store, with a provider that is only a list of outcomes."""

import asyncio
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from gateway.connections import WriteKind
from gateway.ledger import batching
from gateway.ledger.send_state import Phase
from gateway.ledger.sender import GuardedSender, PresumedSent
from gateway.ledger.transaction import Transaction
from gateway.store import StoreUnavailable
from providers.errors import NotSent, OutcomeUnknown, ReadFailed, Refused
from tests.ledger.tickets import STAFF, TicketRepository


class Vendor(dict):
    """Stands for the connections, and for the one connection among them."""

    def __init__(self, outcome="sold"):
        self.outcome, self.calls, self.paused = outcome, 0, False
        self["vendor"] = SimpleNamespace(
            name="vendor", settings=SimpleNamespace(timeout=20), writes={WriteKind.OTHER: self}
        )
        self.gaps = self

    async def stops(self, recorded_at, routes):
        return False

    def pause_of(self, name):
        return self.paused

    def refuse_if_blocked(self):
        pass

    def slot(self):
        return nullcontext(self)

    async def send(self, write, *, timeout):
        self.calls += 1
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return await self.outcome() if callable(self.outcome) else self.outcome


class TicketSender(GuardedSender):
    objection = None

    def order_id(self, record):
        return None

    async def prepare(self, record, part, connection):
        if self.objection:
            raise self.objection

    def on_done(self, record, part, result, now):
        record.log.append(result)
        part.send_state.settle()

    def on_refused(self, record, part, reason, now):
        record.log.append(f"refused: {reason.code}")
        part.send_state.give_up()

    def on_not_sent(self, record, part, reason, delay, now):
        record.log.append(f"not sent: {reason.code}")
        part.send_state.retry(now + 60)

    def on_unknown(self, record, part, reason, now):
        record.log.append(f"unknown: {reason.code}")
        part.send_state.mark_unconfirmed(now)

    on_expired = on_refused

    async def run(self, ticket):
        """Sends it, and returns the stored log, phase and count of attempts."""
        await self.send(ticket, ticket.record.parts[0].id)
        record = (await self.repository.load(STAFF, ticket.record.key)).record
        return record.log, record.parts[0].send_state.phase, record.parts[0].send_state.attempts


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        ("sold", (["sold"], Phase.SETTLED, 1)),
        (Refused("no"), (["refused: no"], Phase.SETTLED, 0)),
        (NotSent("down"), (["not sent: down"], Phase.QUEUED, 0)),
        (OutcomeUnknown("timeout"), (["unknown: timeout"], Phase.UNCONFIRMED, 1)),
    ],
)
async def test_twenty_senders_make_one_call_and_record_its_outcome(
    tickets, store, events, outcome, expected
):
    vendor, ticket = Vendor(outcome), await tickets.add()
    senders = [TicketSender(TicketRepository(store, events), vendor) for _ in range(20)]
    await asyncio.gather(*(sender.run(ticket) for sender in senders))
    assert (await senders[0].run(ticket), vendor.calls) == (expected, 1)


@pytest.mark.parametrize(
    ("objection", "expected"),
    [
        (Refused("no"), (["refused: no"], Phase.SETTLED, 0)),
        (ReadFailed("timeout"), (["not sent: timeout"], Phase.QUEUED, 0)),
        (OutcomeUnknown("token"), (["not sent: token"], Phase.QUEUED, 0)),
        (KeyError("bug"), (["not sent: internal_error"], Phase.QUEUED, 0)),
        (PresumedSent("restored"), (["unknown: restored"], Phase.UNCONFIRMED, 1)),
    ],
)
async def test_a_call_that_cannot_be_prepared_is_not_made(tickets, objection, expected):
    sender = TicketSender(tickets, vendor := Vendor())
    sender.objection = objection
    assert (await sender.run(await tickets.add()), vendor.calls) == (expected, 0)


async def test_a_paused_or_closing_sender_makes_no_call(tickets):
    sender = TicketSender(tickets, vendor := Vendor())
    vendor.paused = True
    assert await sender.run(await tickets.add("a")) == (["not sent: paused"], Phase.QUEUED, 0)
    vendor.paused = False
    await sender.close(1)
    assert (await sender.run(await tickets.add("b")), vendor.calls) == (([], Phase.QUEUED, 0), 0)


async def test_a_claim_whose_reply_is_lost_is_handed_back_unsent(tickets, monkeypatch):
    sender, ticket = TicketSender(tickets, vendor := Vendor()), await tickets.add()
    claim = tickets.change

    async def stored_but_unconfirmed(*arguments):
        monkeypatch.undo()
        await claim(*arguments)
        raise StoreUnavailable

    monkeypatch.setattr(tickets, "change", stored_but_unconfirmed)
    expected = (["not sent: store_unavailable"], Phase.QUEUED, 0)
    assert (await sender.run(ticket), vendor.calls) == (expected, 0)


@pytest.mark.parametrize(
    ("seconds", "expected", "calls"),
    [
        (9, (["sold"], Phase.SETTLED, 1), 1),
        (11, (["not sent: store_slow"], Phase.QUEUED, 0), 0),
    ],
)
async def test_a_claim_that_used_over_half_of_the_calls_time_is_handed_back_unsent(
    tickets, monkeypatch, seconds, expected, calls
):
    sender, ticket = TicketSender(tickets, vendor := Vendor()), await tickets.add()
    clock, commit = SimpleNamespace(now=0), Transaction.commit

    async def slow_commit(transaction, **options):
        await commit(transaction, **options)
        clock.now += seconds

    monkeypatch.setattr("gateway.ledger.sender.time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(Transaction, "commit", slow_commit)
    assert (await sender.run(ticket), vendor.calls) == (expected, calls)


async def test_an_outcome_outlasts_an_outage_of_the_store(tickets, monkeypatch):
    async def down(*_, **__):
        monkeypatch.undo()
        raise StoreUnavailable

    async def sell():
        monkeypatch.setattr(tickets.store, "run", down)
        return "sold"

    sender = TicketSender(tickets, Vendor(sell))
    assert await sender.run(await tickets.add()) == (["sold"], Phase.SETTLED, 1)


@pytest.mark.parametrize(
    ("late", "expected"),
    [
        ("sold", (["unknown: claim_lapsed", "sold"], Phase.SETTLED, 1)),
        (Refused("no"), (["unknown: claim_lapsed"], Phase.UNCONFIRMED, 1)),
    ],
)
async def test_after_a_claim_lapses_only_a_success_is_still_recorded(
    tickets, store, monkeypatch, late, expected
):
    ticket = await tickets.add()

    async def outlive_the_claim():
        later = store.now() + 26
        monkeypatch.setattr(store, "now", lambda: later)
        await TicketSender(tickets, Vendor()).run(await tickets.load(STAFF, ticket.record.key))
        if isinstance(late, Exception):
            raise late
        return late

    assert await TicketSender(tickets, Vendor(outlive_the_claim)).run(ticket) == expected


async def test_a_part_past_its_deadline_is_not_sent(tickets, store, monkeypatch):
    ticket, later = await tickets.add(), store.now() + 601
    monkeypatch.setattr(store, "now", lambda: later)
    result = await TicketSender(tickets, vendor := Vendor()).run(ticket)
    assert (result, vendor.calls) == ((["refused: queue_deadline"], Phase.SETTLED, 0), 0)


async def send_all(sender, ticket):
    sends = (sender.send(ticket, part.id) for part in ticket.record.parts)
    errors = await asyncio.gather(*sends, return_exceptions=True)
    stored = (await sender.repository.load(STAFF, ticket.record.key)).record
    return stored, [each for each in errors if isinstance(each, Exception)]


@pytest.mark.parametrize("outcome", ["sold", Refused("no")])
async def test_parts_of_one_record_share_their_outcomes_commit(tickets, monkeypatch, outcome):
    monkeypatch.setattr(batching, "WAIT_PER_PART", 60)
    tries, commit = [], Transaction.commit

    async def counted(self, **expected):
        tries.append(self)
        await commit(self, **expected)

    ticket = await tickets.add(legs=30)
    monkeypatch.setattr(Transaction, "commit", counted)
    stored, _ = await send_all(TicketSender(tickets, vendor := Vendor(outcome)), ticket)
    assert (vendor.calls, len(stored.log)) == (30, 30)
    # A claim each and one commit for the outcomes, none of them tried on a stale record.
    assert len(tries) == stored.revision - 1 == 31


async def test_an_outcome_that_cannot_be_applied_delays_no_other(tickets):
    class Faulty(TicketSender):
        def on_done(self, record, part, result, now):
            if part is record.parts[1]:
                raise KeyError("bug")
            super().on_done(record, part, result, now)

    stored, errors = await send_all(Faulty(tickets, Vendor()), await tickets.add(legs=3))
    phases = [part.send_state.phase for part in stored.parts]
    assert (phases, len(errors)) == ([Phase.SETTLED, Phase.CLAIMED, Phase.SETTLED], 1)


async def test_an_outcome_does_not_wait_for_a_part_that_is_not_being_sent(tickets):
    sender = TicketSender(tickets, Vendor())
    assert await sender.run(await tickets.add(legs=2)) == (["sold"], Phase.SETTLED, 1)
