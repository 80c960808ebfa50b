"""Calls over days and months. Nothing here is measured: it is calculated, on a simulated clock.

Each order's record is taken through its life by the gateway's own timetable, with default settings.
"""

import math
import random
from collections import deque
from statistics import mean
from types import SimpleNamespace

from benchmarks.figures import Figure, require
from gateway.catalogue.pricing import ExactCost
from gateway.config import read_config
from gateway.ledger.send_state import SendState
from gateway.orders.model.records import FulfilmentRecord, ItemRecord, Sourcing
from gateway.orders.tracking.poll_schedule import (
    feed_interval,
    next_backstop,
    next_watch,
    watch_after_skip,
)
from gateway.sandbox.giftpro.api import GiftPro
from gateway.sandbox.gps.api import Gps
from gateway.sandbox.rewardops.api import RewardOps
from providers.giftpro.paging import ORDERS_PER_PAGE
from providers.port import DAY
from providers.registry import adapter_type
from schemas.lifecycle import Status
from schemas.money import ZERO

ORDERS_A_DAY = 50_000 / 90
# The order, and its rows.
CALLS_A_GIFTPRO_READ = 2
_START = 1e9


def lifetimes(rig, workload):
    """Calculated: calls a day, and calls over an order's life, with default settings."""
    random.seed(0)
    yield from _rewardops(workload.simulated_orders)
    yield from _giftpro(workload.simulated_orders)
    gps = _connection(Gps)
    for how, pinged, most in (("where pingbacks work", True, 96), ("otherwise", False, 288)):
        polls = DAY / feed_interval(gps, pinged=pinged)
        yield _calculated(f"gps, with orders, {how}", "polls a day", polls, at_most=most)
    runs = DAY / gps.settings.reconcile_interval
    yield _calculated("gps, nothing to follow: reconciliation", "calls a day", runs)


def _rewardops(sample):
    connection = _connection(RewardOps)
    settings, interval = connection.settings, feed_interval(connection)
    lives = [_goods() for _ in range(sample)]
    reads = [_follow(connection, life)[0] for life in lives]
    # A change is listed by each poll that overlaps it, and by each day's reconciliation.
    changes_a_second = ORDERS_A_DAY * (1 + mean(map(len, lives))) / DAY

    def pages(seconds):
        return math.ceil(changes_a_second * seconds / settings.page_size)

    shared = DAY / interval * pages(interval + settings.poll_overlap)
    shared += DAY / settings.reconcile_interval * pages(settings.reconcile_period + DAY)
    calls = shared + ORDERS_A_DAY * (1 + mean(reads))
    work = "rewardops, 50,000 goods orders over 90 days"
    yield _calculated(work, "calls a day", calls, at_most=10_000)
    alone = mean(_follow(connection, life, listed=False)[0] for life in lives)
    yield _calculated(f"{work}, with no list", "calls a day", ORDERS_A_DAY * (1 + alone))


def _giftpro(sample):
    connection = _connection(GiftPro)
    watch_for = connection.settings.watch_for
    voids = [[(random.uniform(0, watch_for - DAY), Status.CANCELLED)] for _ in range(sample)]

    def follow(life):
        """Its own calls: the purchase, the read that brings its codes, and all later reads."""
        reads, late = _follow(connection, life, first=Status.FULFILLED)
        return 1 + CALLS_A_GIFTPRO_READ * (1 + reads), late

    plain = max(follow([])[0] for _ in range(sample))
    voided, late = map(max, zip(*map(follow, voids), strict=True))
    polls = DAY / feed_interval(connection)
    runs = DAY / connection.settings.reconcile_interval
    reconciled_days = connection.settings.reconcile_period / DAY + 2

    def share(orders_a_day):
        """Of the lists. Each voucher is taken to make two events: its sale and its spending."""
        events = polls * _giftpro_pages(2 * orders_a_day / polls)
        orders = runs * _giftpro_pages(orders_a_day * reconciled_days)
        return (events + orders) / orders_a_day

    work, unit = "giftpro, an order's life", "calls"
    yield _calculated(f"{work}, at 10 orders a day", unit, plain + share(10), at_most=12)
    yield _calculated(f"{work}, at 1 order a day", unit, plain + share(1), at_most=12)
    yield _calculated(f"{work} with a void, at 10 a day", unit, voided + share(10), at_most=12)
    yield _calculated(
        f"{work}, if it is the only one", unit, plain + polls * watch_for / DAY, at_most=12
    )
    yield _calculated("giftpro, a refund or void is late by", "hours", late / 3600, at_most=24)


def _giftpro_pages(entries):
    """Past the first page, one more call finds out how pages are numbered."""
    return 1 if entries < ORDERS_PER_PAGE else entries // ORDERS_PER_PAGE + 2


def _goods():
    """When each change comes, in seconds from the purchase. One in fifty is on back order."""
    accepted = random.uniform(0.02, 1) * DAY
    sent = accepted + (30 if random.random() < 0.02 else random.uniform(0.5, 3)) * DAY
    delivered = sent + random.uniform(1, 5) * DAY
    return [(accepted, Status.PROCESSING), (sent, Status.FULFILLED), (delivered, Status.DELIVERED)]


def _follow(connection, life, *, first=Status.ACCEPTED, listed=True):
    """Returns how often the order is read, and the longest that a change waits to be seen."""
    settings, interval = connection.settings, feed_interval(connection)
    now = _START + random.uniform(0, interval)
    part, changes = _placed(first, now), deque((now + after, status) for after, status in life)
    reads, late, turn = 0, 0, next_watch(part, settings, now)
    while turn is not None:
        poll = math.ceil(changes[0][0] / interval) * interval if listed and changes else math.inf
        now = min(turn, poll)
        if listed and now < min(poll, next_backstop(part, settings)):
            turn = watch_after_skip(part, settings, now)
            continue
        reads, part.observed_at = reads + 1, now
        while changes and changes[0][0] <= now:
            changed_at, status = changes.popleft()
            late = max(late, now - changed_at)
            part.items[0].status, part.finished_at = status, None if status.under_way else now
        turn = next_watch(part, settings, now)
    require(not changes, "an order was no longer watched when it changed")
    return reads, late


def _placed(status, now):
    cost = ExactCost(currency="GBP", goods=ZERO)
    sourcing = Sourcing(provider="", variant="", sku="", name="", cost=cost)
    return FulfilmentRecord(
        id="",
        provider="",
        send_state=SendState(),
        items=[ItemRecord(position=0, sourcing=sourcing, status=status)],
        placed_at=now,
        observed_at=now,
        finished_at=None if status.under_way else now,
    )


def _connection(simulated):
    """As much of one as the timetable asks for."""
    table = {"kind": simulated.kind, "base_url": "https://example.com", **simulated.account}
    settings = read_config({"providers": {"vendor": table}}).providers["vendor"]
    return SimpleNamespace(settings=settings, adapter=adapter_type(simulated.kind))


def _calculated(work, unit, value, **target):
    return Figure(f"{work} (calculated)", unit, [value], **target)
