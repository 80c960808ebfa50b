"""An example of each reply, for the OpenAPI document. Together they follow one award."""

from http import HTTPStatus
from typing import Any

Json = dict[str, Any]


def _gbp(amount: str) -> Json:
    return {"amount": amount, "currency": "GBP"}


def _page(entry: Json, **more: object) -> Json:
    return {"data": [entry], "next_cursor": None, **more}


def _problem(status: int, code: str, detail: str, **more: object) -> Json:
    title = HTTPStatus(status).phrase
    problem = {"type": "about:blank", "title": title, "status": status, "code": code}
    return problem | {"detail": detail, **more}


_EARLIER = "2026-03-01T06:00:00Z"
_NOW = "2026-03-01T09:30:00Z"
_NEXT_YEAR = "2027-03-01T23:59:59Z"

_ORDER_ID = "ord_2k4x07c1d94be02a6f38d5e7"
_FULFILMENT_ID = "ful2k4x07c1d94be02a6f38d5e700"
_ITEM_ID = "itm2k4x07c1d94be02a6f38d5e700"
_VARIANT_ID = "var_m4kq7zt2hx5bw3nd"
_EVENT_ID = "evt_2k4w8c1n5d_1772357400000_0"

_TEN = _gbp("10.00")
_CUSTOMER = {"id": "e-17", "name": "Test Customer", "email": "customer@example.com"}
_RECIPIENT = {"name": "Test Customer", "email": "customer@example.com", "country": "GB"}
_CATEGORY = {"id": "cat_h6vy2rp5ce7ja4su", "name": "Food & Drink", "parent_id": None}
_BOUGHT = {"reward": "treat-10", "variant": _VARIANT_ID, "quantity": 1}
_NAME = "Coffee voucher"

_VARIANT = {"id": _VARIANT_ID, "sku": "8", "name": _NAME, "price": _TEN, "face_value": _TEN}
_PRODUCT = {
    "id": "prd_f3wd6nb2yq7ke5tg",
    "provider": "hotel",
    "name": _NAME,
    "description": "Two coffees and cake.",
    "description_html": "<p>Two coffees and cake.</p>",
    "kind": "voucher",
    "delivery": "email",
    "categories": [_CATEGORY],
    "countries": ["GB"],
    "images": ["https://images.example.com/coffee.jpg"],
    "requires": ["email"],
    "available": True,
    "variants": [_VARIANT],
}

_AMOUNTS = {"total": _gbp("10.50"), "points": 1050, "net_total": _gbp("10.50"), "net_points": 1050}
# What an order and its events have in common.
_ORDER_STATE = {
    "id": _ORDER_ID,
    "programme": "staff",
    "reference": "award-1041",
    "status": "fulfilled",
    "payment_status": "paid",
    "needs_review": False,
    "version": 3,
    "cost": _TEN,
    **_AMOUNTS,
}
_ITEM_STATE = {
    "id": _ITEM_ID,
    "fulfilment_id": _FULFILMENT_ID,
    **_BOUGHT,
    "status": "fulfilled",
    "codes": "ready",
    "tracking": None,
    "parcels": [],
    "product": _PRODUCT["id"],
    "void_quantity": 0,
    **_AMOUNTS,
}
_FULFILMENT_STATE: dict[str, object] = {
    "id": _FULFILMENT_ID,
    "provider": "hotel",
    "provider_order_id": "48151",
    "status": "fulfilled",
    "reason": None,
    "tracking": None,
    "parcels": [],
    "provider_cost": _TEN,
}
_HANDOVER = {"by": "platform", "status": "waiting", "at": _NOW}
_ORDER = _ORDER_STATE | {
    "customer": _CUSTOMER,
    "recipient": _RECIPIENT,
    "items": [_ITEM_STATE | {"name": _NAME, "value": None, "handover": _HANDOVER}],
    "fulfilments": [
        _FULFILMENT_STATE | {"provider_status": "Complete", "cost": _TEN, "needs_review": False}
    ],
    "history": [
        {"at": _NOW, "type": "created", "by": "hr-portal"},
        {"at": _NOW, "type": "status", "fulfilment_id": _FULFILMENT_ID, "status": "fulfilled"},
    ],
    "created_at": _NOW,
    "updated_at": _NOW,
}
_ORDER_EVENT = _ORDER_STATE | {"items": [_ITEM_STATE], "fulfilments": [_FULFILMENT_STATE]}
_EVENT = {
    "id": _EVENT_ID,
    "type": "order.updated",
    "timestamp": _NOW,
    "data": _ORDER_EVENT,
}

_EMAIL = {
    "id": "eml2k4x07c1d94be02a6f38d5e701",
    "status": "sent",
    "item_ids": [_ITEM_ID],
    "reason": None,
    "requested_by": "help-desk",
    "message_id": "<4be02a6f38d5e7012c7a90d1b3e65f48@example.com>",
    "created_at": _NOW,
    "ended_at": _NOW,
}
_ENDPOINT = {
    "id": "wh_p5c2xg7mv4ra6dz3kb7e",
    "source": "api",
    "url": "https://hr.example.com/rewards",
    "description": None,
    "events": ["order.updated"],
    "state": "active",
    "disabled_reason": None,
    "failing_since": None,
    "backlog": 0,
    "oldest_undelivered_at": None,
    "replaying": False,
    "created_at": _EARLIER,
    "paused": False,
}
_ATTEMPT = {
    "event_id": _EVENT_ID,
    "event_type": "order.updated",
    "number": 1,
    "at": _NOW,
    "outcome": "delivered",
    "status": 204,
    "duration_ms": 41,
}

_SUPPLIER_ORDER = {
    "id": "90210",
    "provider": "gps-uk",
    "reference": "sale-77",
    "status": "accepted",
    "provider_status": "pending",
    "payment_status": "paid",
    "customer": _CUSTOMER,
    "recipient": _RECIPIENT,
    "delivery_instructions": None,
    "items": [
        {
            "id": "1",
            "sku": "NOTEBOOK",
            "name": "Notebook",
            "quantity": 2,
            "status": "accepted",
            "tracking": None,
        }
    ],
    "cost": _TEN,
    "created_at": _NOW,
}

_CASE = {
    "id": _FULFILMENT_ID,
    "programme": "staff",
    "kind": "order",
    "order_id": _ORDER_ID,
    "summary": f"1 × {_NAME}",
    "provider": "hotel",
    "status": "unconfirmed",
    "reasons": ["not_found"],
    "last_outcome": {"code": "connection_lost", "message": "the connection broke"},
    "attempts": 1,
    "first_sent_at": _NOW,
    "candidates": [{"provider_order_id": "48151", "has_our_reference": False}],
    "actions": ["link", "resend", "fail"],
}
_CATALOGUE = {"version": "5b1e0c77a2d94f3086be41c9", "products": 24, "fetched_at": _EARLIER}
_RECONCILIATION = {
    "connection": "gps",
    "since": "2026-02-26T09:30:00Z",
    "started_at": _NOW,
    "finished_at": _NOW,
    "verdict": "needs_review",
    "problem": None,
    "compared": 412,
    "in_flight": 3,
    "counts": {"duplicate": 1, "missing": 0, "unknown": 0, "status": 0, "amount": 0},
    "discrepancies": [
        {
            "kind": "duplicate",
            "provider_order_id": "48163",
            "order_id": _ORDER_ID,
            "fulfilment_id": _FULFILMENT_ID,
            "ours": "fulfilled",
            "detail": "ours is 48162",
            "case": "open",
        }
    ],
}
_CONNECTION = {
    "name": "hotel",
    "kind": "giftpro",
    "paused": None,
    "breaker_open": False,
    "out_of_funds_since": None,
    "queued": 0,
    "unconfirmed": 1,
    "placed": 12,
    "oldest_queued_at": None,
    "oldest_unconfirmed_at": _NOW,
    "catalogue": _CATALOGUE,
}

# By the name of the schema.
REPLIES: dict[str, Json] = {
    "ProgrammePage": _page(
        {
            "id": "staff",
            "currency": "GBP",
            "points": "100",
            "features": ["cancel", "codes"],
            "providers": [{"name": "hotel", "kind": "giftpro", "features": ["cancel", "codes"]}],
        }
    ),
    "RewardPage": _page(
        {
            "id": "treat-10",
            "name": "£10 treat",
            "description": None,
            "available": True,
            "needs_code": False,
            "countries": ["GB"],
            "requires": ["email"],
            "minimum_age": None,
        }
    ),
    "OrderEvent": _ORDER_EVENT,
    "Product": _PRODUCT | {"attributes": [{"name": "Valid for", "value": "12 months"}]},
    "ProductVariant": _VARIANT | {"product": _PRODUCT},
    "ProductPage": _page(_PRODUCT, total=1),
    "CategoryCountPage": _page(_CATEGORY | {"provider": "hotel", "products": 6}),
    "CountryCountPage": _page({"code": "GB", "name": "United Kingdom", "products": 24}),
    "ProviderRegionPage": _page({"name": "Isles", "countries": ["GB", "IE"], "provider": "gps-uk"}),
    "CurrencyCountPage": _page({"code": "EUR", "rate": "0.85", "products": 3}),
    "Quote": {
        "goods": _TEN,
        "delivery": _gbp("0.00"),
        "tax": _gbp("0.00"),
        "cost": _TEN,
        "total": _gbp("10.50"),
        "points": 1050,
        "estimate": False,
        "items": [_BOUGHT | {"provider": "hotel", "name": _NAME, "total": _gbp("10.50")}],
    },
    "OrderPreview": {"key": "new", "total": _gbp("10.50")},
    "Order": _ORDER,
    "OrderPage": _page(_ORDER),
    "OrderEmail": _EMAIL,
    "OrderEmailPage": _page(_EMAIL),
    "IssuedCodePage": _page(
        {"type": "code", "value": "EXAMPLE0CODE", "expires_at": _NEXT_YEAR, "item_id": _ITEM_ID}
    ),
    "Operation": {
        "id": "op_2k4x3e90b7a15c24d8f6e013",
        "programme": "staff",
        "kind": "cancel",
        "status": "succeeded",
        "reason": None,
        "needs_review": False,
        "order_id": _ORDER_ID,
        "results": [
            {
                "id": "stp2k4x3e90b7a15c24d8f6e01300",
                "fulfilment_id": _FULFILMENT_ID,
                "provider": "hotel",
                "status": "succeeded",
                "reason": None,
                "balance_event": None,
            }
        ],
        "history": [],
        "created_at": _NOW,
        "updated_at": _NOW,
        "version": 2,
    },
    "CodeDetails": {
        "provider": "hotel",
        "name": _NAME,
        "status": "valid",
        "provider_status": "Valid",
        "spendable": True,
        "balance": _TEN,
        "expires_at": _NEXT_YEAR,
        "history": [{"id": "7", "type": "activation", "amount": _TEN, "balance": _TEN, "at": _NOW}],
    },
    "JournalEntryPage": _page(
        {
            "id": f"ent_202603011772357400000000{_ORDER_ID[4:]}000",
            "type": "ordered",
            "date": "2026-03-01",
            "at": _NOW,
            "amount": _gbp("10.50"),
            "points": 1050,
            "order_id": _ORDER_ID,
            "item_id": _ITEM_ID,
            "operation_id": None,
            "provider": "hotel",
            "reward": "treat-10",
            "client": "hr-portal",
            "metadata": {"cost_centre": "North"},
            "opening": False,
            "imported": False,
        }
    ),
    "SpendReport": _page(
        {"month": "2026-03", "total": _TEN, "points": 1000, "orders": 1, "top_ups": _gbp("0.00")}
    ),
    "Budget": {
        "time_zone": "UTC",
        "per_day": {
            "limit": None,
            "spent": _TEN,
            "remaining": None,
            "resets_at": "2026-03-02T00:00:00Z",
        },
        "per_month": {
            "limit": _gbp("500.00"),
            "spent": _TEN,
            "remaining": _gbp("490.00"),
            "resets_at": "2026-04-01T00:00:00Z",
        },
    },
    "EventPage": _page(_EVENT, next_cursor=_EVENT_ID, has_more=False),
    "Endpoint": _ENDPOINT,
    "EndpointPage": _page(_ENDPOINT),
    "EndpointWithSecret": _ENDPOINT | {"secret": "whsec_" + "EXAMPLE0" * 4},
    "WebhookDelivery": {"paused": None},
    "Attempt": _ATTEMPT,
    "AttemptPage": _page(_ATTEMPT),
    "SupplierOrder": _SUPPLIER_ORDER,
    "SupplierOrderPage": _page(_SUPPLIER_ORDER),
    "ReviewCase": _CASE,
    "BulkResult": {"data": [{"id": _FULFILMENT_ID, "case": _CASE, "error": None}]},
    "ReviewCasePage": _page(_CASE),
    "CatalogueStatus": _CATALOGUE,
    "ConnectionHealth": _CONNECTION,
    "ConnectionHealthPage": _page(_CONNECTION),
    "Erasure": {"erased": [_ORDER_ID], "skipped": []},
    "ImportReport": {"imported": 118, "known": 2, "held_back": ["48151"], "unreadable": []},
    "Reconciliations": {"data": [_RECONCILIATION]},
    "AuditEntryPage": _page(
        {
            "id": "aud_177235740000000000",
            "at": _NOW,
            "action": "code_read",
            "client": "hr-portal",
            "detail": None,
            "programme": "staff",
            "connection": None,
            "order_id": _ORDER_ID,
            "case_id": None,
        }
    ),
    "Reloaded": {"changed": ["programmes.staff"], "workers": 2, "workers_pending": 0},
    "Liveness": {"alive": True},
    "Readiness": {"ready": True, "store": "ok", "catalogues": "ok", "draining": False},
}

_FAULT = {"field": "limit", "message": "must be between 1 and 200", "code": "invalid"}

# By status. Most statuses have further codes.
PROBLEMS: dict[int, Json] = {
    problem["status"]: problem
    for problem in (
        _problem(400, "malformed_query", "Percent-encode the query as UTF-8."),
        _problem(401, "unauthenticated", "Send the header Authorization: Bearer KEY."),
        _problem(403, "scope_missing", "This key lacks the scope orders:write."),
        _problem(404, "not_found", "There is no such order."),
        _problem(408, "body_too_slow", "The body did not arrive within 30 s. Send it again."),
        _problem(409, "not_supported", "Provider hotel does not support payment."),
        _problem(410, "record_expired", "This key made an order that retention has since removed."),
        _problem(413, "body_too_large", "The body is over 1048576 bytes. Send less at once."),
        _problem(422, "invalid_request", "limit: must be between 1 and 200", errors=[_FAULT]),
        _problem(429, "rate_limited", "This key is over its rate limit."),
        _problem(500, "internal_error", "Something went wrong in the gateway."),
        _problem(502, "provider_error", "The provider could not be read."),
        _problem(503, "store_unavailable", "The store is not answering."),
    )
}
