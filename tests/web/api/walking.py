"""The operations of the OpenAPI document, and real objects to call them on."""

import re
from dataclasses import dataclass

from gateway.web.api.router import create_api_router
from gateway.web.openapi.compatibility import LATER_VALUE
from gateway.web.openapi.document import openapi_document
from tests.support.world import STAFF, gbp, placed_as, treat


def without_later_values(node):
    if isinstance(node, dict):
        return {key: without_later_values(value) for key, value in node.items()}
    if isinstance(node, list):
        room = (LATER_VALUE, {"$ref": "#/components/schemas/UnknownEvent"})
        return [without_later_values(each) for each in node if each not in room]
    return node


DOCUMENT = openapi_document(create_api_router())
# What this release may send: only the enum values and types of event that it lists.
CLOSED_DOCUMENT = without_later_values(DOCUMENT)
# Lets endpoints made by API reach the world's receiver.
LOOPBACK = {"allow": ["127.0.0.1"]}


@dataclass
class Operation:
    method: str
    path: str
    declared: dict

    @property
    def name(self):
        return self.declared["operationId"]

    @property
    def scopes(self):
        return [scope for each in self.declared["security"] for scope in each["apiKey"]]

    @property
    def path_parameters(self):
        return re.findall(r"\{(\w+)\}", self.path)

    def example_body(self, ids):
        """The document's, made to name what exists."""
        content = self.declared.get("requestBody", {}).get("content", {})
        if body := content.get("application/json", {}).get("example"):
            return body | {name: ids[name] for name in body.keys() & {"url", "code"}}
        return None

    async def call(self, client, ids, *, body=None, **changes):
        body = body or self.example_body(ids)
        path = self.path.format_map(ids_for(self.path, ids) | changes)
        return await client.request(
            self.method, path, json=body, headers={"Idempotency-Key": self.name}
        )


OPERATIONS = [
    Operation(method.upper(), path, declared)
    for path, methods in DOCUMENT["paths"].items()
    for method, declared in methods.items()
]
KEYED = [each for each in OPERATIONS if each.declared["security"]]


def ids_for(path, ids):
    """Under /v1/suppliers an order goes by the provider's id."""
    return ids | ids["supplier"] if path.startswith("/v1/suppliers") else ids


async def real_ids(world):
    """Makes one of everything in the staff programme. The keys are the API's own names."""
    order = await world.place(treat("giftpro"), treat("rewardops"), treat("gps"))
    await world.control["rewardops"].finish()
    code = next(each for each in await world.codes(order) if each["type"] == "code")["value"]
    top_up = await world.post("codes/top-up", {"code": code, "amount": gbp("5.00")})
    webhook = await world.api.post(f"{STAFF}/webhooks", json={"url": world.receiver.url})
    products = await world.api.get(f"{STAFF}/products")
    supplied = placed_as(await world.place(treat("rewardops")))
    incoming = await world.admin.get(f"/v1/suppliers/rewardops/orders/{supplied}")
    for reply in (top_up, webhook, products, incoming):
        assert reply.is_success, reply.text
    return {
        "programme": "staff",
        "connection": "rewardops",
        "order_id": order["id"],
        "case_id": order["fulfilments"][0]["id"],
        "operation_id": top_up.json()["id"],
        "product_id": products.json()["data"][0]["id"],
        "variant_id": products.json()["data"][0]["variants"][0]["id"],
        "id": webhook.json()["id"],
        "url": world.receiver.url,
        "code": code,
        "supplier": {"order_id": supplied, "item_id": incoming.json()["items"][0]["id"]},
    }


def problem_code(reply, status):
    """The code of a reply that has to be an RFC 9457 problem, with a request id."""
    assert reply.status_code == status, f"{reply.request.method} {reply.url.path}: {reply.text}"
    assert reply.headers["Content-Type"] == "application/problem+json"
    assert reply.headers["X-Request-Id"]
    problem = reply.json()
    assert problem.keys() >= {"type", "title", "status", "detail"}
    assert problem["status"] == status
    return problem["code"]
