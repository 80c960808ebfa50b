"""What a platform needs around the rewards gateway's API. Copy this file; it needs only httpx.

    rewards = Rewards("https://rewards.example.com", api_key, programme="staff")
    order = rewards.place_order("award-1041", request)
    codes = rewards.wait_for_codes(order["id"])

To follow orders as they change:

    orders = Orders()
    orders.apply(verify_webhook(secret, headers, raw_body))  # in your webhook's handler
    orders.catch_up(rewards)                                 # at start-up, and now and then
"""

import base64
import hmac
import json
import random
import time
from collections.abc import Iterator, Mapping
from typing import Any

import httpx

Json = dict[str, Any]

ATTEMPTS = 6
WEBHOOK_TOLERANCE_SECONDS = 300


class Refused(Exception):
    """The gateway said no, and would again. Decide by `code`; `errors` names each bad field."""

    def __init__(self, problem: Json) -> None:
        super().__init__(problem["detail"])
        self.code: str = problem["code"]
        self.errors: list[Json] = problem.get("errors", [])


class NoAnswer(Exception):
    """No attempt got a clear answer. An order may exist: send it again later, with the same key."""


class BadSignature(Exception):
    """The post is not the gateway's, or is too old. Answer 401."""


class Rewards:
    """The API of one programme."""

    def __init__(self, url: str, api_key: str, programme: str) -> None:
        self.http = httpx.Client(
            base_url=f"{url}/v1/programmes/{programme}/",
            headers={"Authorization": f"Bearer {api_key}"},
            timeout=30,
        )

    def place_order(self, key: str, request: Json) -> Json:
        """Buys once, however often it is called with this key and request.

        Save both before you call, and use the saved ones after a crash: a new key buys again.
        Check the order's `status`, since one that a provider refused is `failed`.
        """
        return self._send("POST", "orders", json=request, headers={"Idempotency-Key": key})

    def get(self, path: str, query: Json | None = None) -> Json:
        return self._send("GET", path, params=query)

    def each(self, path: str, query: Json | None = None) -> Iterator[Json]:
        """Everything in a list such as `products` or `orders`. A short page is not the end."""
        page = self.get(path, query)
        yield from page["data"]
        while cursor := page["next_cursor"]:
            page = self.get(path, {**(query or {}), "cursor": cursor})
            yield from page["data"]

    def wait_for_codes(self, order_id: str, seconds: float = 60) -> list[Json]:
        """The order's valid codes. There are none if it failed, or if its provider sends them."""
        deadline = time.monotonic() + seconds
        while any(_may_get_codes(item) for item in self.get(f"orders/{order_id}")["items"]):
            if time.monotonic() >= deadline:
                raise TimeoutError(f"{order_id} has no codes yet. Ask later; do not order again.")
            time.sleep(1)
        return [code for code in self.each(f"orders/{order_id}/codes") if code["status"] == "valid"]

    def _send(self, method: str, path: str, **options: Any) -> Json:
        # Built once, so that every attempt has the same key and the same body.
        request = self.http.build_request(method, path, **options)
        pause = 0.0
        for attempt in range(ATTEMPTS):
            time.sleep(pause)
            pause = random.uniform(0.25, 0.5) * 2**attempt
            try:
                reply = self.http.send(request)
            except httpx.RequestError as error:
                failure = repr(error)
                continue
            if reply.is_success:
                return dict(reply.json())
            failure = f"HTTP {reply.status_code}"
            if attempt and reply.status_code in (401, 403):
                break  # this says nothing of what an earlier attempt did
            if _is_refusal(reply):
                raise Refused(reply.json())
            if (asked := reply.headers.get("Retry-After", "")).isdecimal():
                pause = max(pause, int(asked))
        raise NoAnswer(f"{method} {path}: {failure}")


def _may_get_codes(item: Json) -> bool:
    """Until a provider has accepted an item, it may move to one that gives us the codes."""
    return item["codes"] == "pending" or item["status"] in ("held", "queued", "unconfirmed")


def _is_refusal(reply: httpx.Response) -> bool:
    """An error page from a proxy does not say what the gateway did."""
    from_gateway: bool = reply.headers.get("Content-Type") == "application/problem+json"
    return from_gateway and reply.is_client_error and reply.status_code not in (408, 429)


def verify_webhook(secret: str, headers: Mapping[str, str], body: bytes) -> Json:
    """The event in a post. `body` must be the bytes as they arrived, before any parsing."""
    headers = {name.lower(): value for name, value in headers.items()}
    event_id, sent_at = headers.get("webhook-id", ""), headers.get("webhook-timestamp", "")
    key = base64.b64decode(secret.removeprefix("whsec_"))
    digest = hmac.digest(key, f"{event_id}.{sent_at}.".encode() + body, "sha256")
    expected = b"v1," + base64.b64encode(digest)
    # There are several while a secret is being rotated.
    signatures = headers.get("webhook-signature", "").encode().split()
    if not any(hmac.compare_digest(signature, expected) for signature in signatures):
        raise BadSignature("No signature matches.")
    if abs(time.time() - int(sent_at)) > WEBHOOK_TOLERANCE_SECONDS:
        raise BadSignature("The timestamp is too far from now.")
    return dict(json.loads(body))


class Orders:
    """Your copy of each order's state. Keep `latest` and `cursor` in your own database."""

    def __init__(self) -> None:
        self.latest: dict[str, Json] = {}
        self.cursor: str | None = None

    def apply(self, event: Json) -> None:
        """Ignores other types of event, including any that a later release adds."""
        if event["type"] in ("order.created", "order.updated"):
            self._save(event["data"])

    def catch_up(self, rewards: Rewards) -> None:
        """Applies the events since the last call, whether or not their webhooks arrived."""
        while True:
            try:
                page = rewards.get("events", {"cursor": self.cursor} if self.cursor else {})
            except Refused as refusal:
                if refusal.code != "cursor_expired":
                    raise
                # The events that we missed are gone, so read the orders themselves.
                for order in rewards.each("orders"):
                    self._save(order)
                self.cursor = None
                continue
            for event in page["data"]:
                self.apply(event)
            # Moved last, so that a crash repeats events and never skips one.
            self.cursor = page["next_cursor"]
            if not page["has_more"]:
                return

    def _save(self, order: Json) -> None:
        # Events repeat and arrive out of order. In a database, compare and write in one statement.
        known = self.latest.get(order["id"])
        if known is None or order["version"] > known["version"]:
            self.latest[order["id"]] = order
