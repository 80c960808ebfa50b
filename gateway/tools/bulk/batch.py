"""Checks and places a batch's orders through the API, a few at a time."""

import random
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any, TypeVar
from urllib.parse import quote
from zoneinfo import ZoneInfo

import httpx
import msgspec

from gateway.tools.bulk.entries import BatchEntry, Body, RowOutcome
from gateway.tools.bulk.keys import idempotency_key, recorded_name
from schemas.codes import IssuedCode
from schemas.orders import Order, OrderPreview
from schemas.pages import MAX_PAGE_SIZE, Page, Problem
from schemas.programmes import Programme
from schemas.reading import Fault

T = TypeVar("T")
Steps = Generator[None, None, None]

FIRST_RETRY = 0.25
LAST_RETRY = 10.0
# These answers are about one row. Any other error would apply to every row.
_ABOUT_THE_ROW = (409, 410, 413, 422)


class BatchHalted(Exception):
    """The gateway cannot be reached or refuses this client, so no row can go on."""


class Batch:
    """One named list of orders, checked and placed through a programme's API."""

    def __init__(
        self, http: httpx.Client, programme: str, name: str, *, concurrency: int, retry_for: float
    ) -> None:
        self.programme = programme
        self.name = name
        self._recorded_name = recorded_name(name)
        self._http = http
        self._path = f"/v1/programmes/{quote(programme, safe='')}"
        self._concurrency = concurrency
        self._retry_for = retry_for
        self._reached = False
        self._stopping = threading.Event()

    def check(self, entries: Sequence[BatchEntry]) -> Steps:
        """Buys nothing. Yields as each entry is done."""
        return self._each(self._check, entries)

    def place(self, entries: Sequence[BatchEntry]) -> Steps:
        """Yields as each entry is done. Closing it waits for the calls in flight."""
        return self._each(self._place, entries)

    def adopt(self, entries: Sequence[BatchEntry]) -> Steps:
        """Records the batch on orders that are already placed, by replaying them."""
        return self._each(self._adopt, entries)

    def orders(self) -> list[Order]:
        """The orders recorded under this batch, oldest first."""
        fetch = partial(self._require, "orders", Page[Order], batch=self._recorded_name)
        return every(fetch)[::-1]

    def codes_of(self, order: Order) -> list[IssuedCode]:
        return self._require(f"orders/{order.id}/codes", Page[IssuedCode]).data

    def time_zone(self) -> ZoneInfo:
        """The programme's time zone."""
        for programme in every(partial(self._get, "/v1/programmes", Page[Programme])):
            if programme.id == self.programme:
                return ZoneInfo(programme.time_zone)
        raise BatchHalted(f"This key has no programme {self.programme!r}. Check --programme.")

    def look_up(self, route: str, into: type[T], **params: str | int) -> T | None:
        """One of the programme's lists. None if this key may not read it."""
        return self._get(f"{self._path}/{route}", into, **params)

    def _require(self, route: str, into: type[T], **params: str | int) -> T:
        reply = self._send("GET", f"{self._path}/{route}", params=params)
        assert reply is not None, "only checking and placing can stop a batch"
        if isinstance(answer := self._answer_in(reply, into), Problem):
            raise BatchHalted(answer.detail)
        return answer

    def _get(self, path: str, into: type[T], **params: str | int) -> T | None:
        reply = self._send("GET", path, params=params)
        if reply is None or reply.status_code == 403:
            return None
        return None if isinstance(answer := self._answer_in(reply, into), Problem) else answer

    def _each(self, work: Callable[[BatchEntry], None], entries: Sequence[BatchEntry]) -> Steps:
        def attempt(entry: BatchEntry) -> None:
            try:
                if not self._stopping.is_set():
                    work(entry)
            except BatchHalted:
                self._stopping.set()
                raise

        with ThreadPoolExecutor(self._concurrency) as pool:
            try:
                for done in as_completed([pool.submit(attempt, entry) for entry in entries]):
                    yield done.result()
            except BaseException:
                self._stopping.set()
                raise

    def _check(self, entry: BatchEntry) -> None:
        body = entry.body
        answer = None if entry.faults else self._preview(entry, body)
        passed = isinstance(answer, OrderPreview) and answer.key != "conflict"
        if not passed and entry.literal_body and (entry.faults or entry.literal_body != entry.body):
            # An earlier release may have placed a row that is now read otherwise, or refused.
            earlier = self._preview(entry, entry.literal_body)
            if isinstance(earlier, OrderPreview) and earlier.key == "same":
                answer, body, entry.faults = earlier, entry.literal_body, []
        if isinstance(answer, Problem):
            entry.reject(RowOutcome.INVALID, *_faults_in(answer))
        elif answer:
            entry.order_id, entry.status, entry.total = answer.order_id, answer.status, answer.total
            entry.repeats, entry.allowances = answer.same_reference, answer.allowances or []
            entry.hold, entry.spendable = answer.hold or None, answer.spendable
            entry.handovers = answer.handovers or []
            if answer.key == "same":
                entry.outcome = RowOutcome.ALREADY_PLACED
                # An order that retention has removed shows no status.
                if answer.status is not None and not answer.batch:
                    entry.to_replay = body
            elif answer.key == "conflict":
                message = (
                    f"conflict: this row has changed since it was sent as {answer.order_id}; "
                    "put it back or remove it"
                )
                entry.reject(RowOutcome.CONFLICT, Fault("", message))

    def _preview(self, entry: BatchEntry, body: Body) -> OrderPreview | Problem | None:
        return self._post("order-previews", entry, body, OrderPreview)

    def _adopt(self, entry: BatchEntry) -> None:
        if entry.to_replay is not None:
            self._post("orders", entry, entry.to_replay, Order)

    def _place(self, entry: BatchEntry) -> None:
        entry.outcome = RowOutcome.UNKNOWN
        answer = self._post("orders", entry, entry.body, Order)
        if isinstance(answer, Problem):
            reused = answer.code == "idempotency_key_reused"
            entry.reject(RowOutcome.CONFLICT if reused else RowOutcome.REFUSED, *_faults_in(answer))
        elif answer:
            entry.order_id, entry.status, entry.total = answer.id, answer.status, answer.total
            entry.hold = answer.hold
            reasons = (part.reason for part in answer.fulfilments if part.reason)
            entry.faults = [Fault("", why.message or why.code) for why in reasons]
            entry.outcome = RowOutcome.PLACED

    def _post(self, route: str, entry: BatchEntry, body: Body, into: type[T]) -> T | Problem | None:
        content = msgspec.json.encode(body)
        headers = {
            "Idempotency-Key": idempotency_key(self.name, entry.reference),
            "Content-Type": "application/json",
            "Prefer": "bulk",
            "Batch": quote(self._recorded_name, safe=""),
        }
        reply = self._send("POST", f"{self._path}/{route}", content=content, headers=headers)
        return None if reply is None else self._answer_in(reply, into)

    def _send(self, method: str, path: str, **options: Any) -> httpx.Response | None:
        """Retries the same request until there is an answer. None if the batch stops first."""
        deadline, backoff = time.monotonic() + self._retry_for, FIRST_RETRY
        while True:
            wait = backoff * random.uniform(0.5, 1)
            try:
                reply = self._http.request(method, path, **options)
            except (httpx.RequestError, httpx.InvalidURL) as error:
                trouble = f"No answer from {self._http.base_url} ({type(error).__name__})."
                if not self._reached:
                    raise BatchHalted(f"{trouble} Check that it is running, and --url.") from None
            else:
                self._reached = True
                if reply.status_code < 500 and reply.status_code not in (408, 429):
                    return reply
                trouble = f"{self._http.base_url} keeps answering {reply.status_code}."
                if (asked := reply.headers.get("retry-after", "")).isdecimal():
                    wait += float(asked)
            if time.monotonic() + wait > deadline:
                raise BatchHalted(f"{trouble} Try later, or raise --retry-for.")
            if self._stopping.wait(wait):
                return None
            backoff = min(backoff * 2, LAST_RETRY)

    def _answer_in(self, reply: httpx.Response, into: type[T]) -> T | Problem:
        try:
            if reply.is_success:
                return msgspec.json.decode(reply.content, type=into)
            problem = msgspec.json.decode(reply.content, type=Problem)
        except msgspec.DecodeError:
            answered = f"{self._http.base_url} answered {reply.status_code}"
            raise BatchHalted(f"{answered}, but not as a gateway does. Check --url.") from None
        if reply.status_code not in _ABOUT_THE_ROW:
            raise BatchHalted(f"{problem.detail} Check --programme and --key.")
        return problem


def every(fetch: Callable[..., Page[T] | None]) -> list[T]:
    """A list's entries, from all its pages. `fetch` takes a page's query parameters."""
    entries: list[T] = []
    page = fetch(limit=MAX_PAGE_SIZE)
    while page:
        entries += page.data
        page = fetch(limit=MAX_PAGE_SIZE, cursor=page.next_cursor) if page.next_cursor else None
    return entries


def _faults_in(problem: Problem) -> list[Fault]:
    return problem.errors or [Fault("", problem.detail, problem.code)]
