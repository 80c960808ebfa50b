"""A client that openapi-python-client generates from /openapi.json places an order."""

import asyncio
import importlib
import subprocess
import sys
from datetime import UTC
from pathlib import Path

import httpx
import pytest

from gateway.web.openapi.examples import REPLIES
from tests.support.world import CUSTOMER, KEY
from tests.web.api.walking import OPERATIONS

PACKAGE = "generated_rewards_client"


@pytest.fixture(scope="module")
async def package(world, tmp_path_factory):
    """Its folder. Any warning, such as one of a skipped endpoint or model, fails."""
    folder, tools = tmp_path_factory.mktemp("client"), Path(sys.executable).parent
    document = await world.running.client().get("/openapi.json")
    (folder / "openapi.json").write_bytes(document.content)
    (folder / "config.yaml").write_text("post_hooks: []")
    options = f"--path openapi.json --config config.yaml --meta none --output-path {PACKAGE}"
    done = await asyncio.to_thread(
        subprocess.run,
        [tools / "openapi-python-client", "generate", "--fail-on-warning", *options.split()],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield folder / PACKAGE


def generated(module):
    return importlib.import_module(f"{PACKAGE}.{module}")


def test_every_operation_is_generated(package):
    modules = {file.stem for file in package.glob("api/*/*.py")} - {"__init__"}
    assert modules == {operation.name for operation in OPERATIONS}


def answering(body):
    """A client whose gateway is a later release, which answers with this."""
    transport = httpx.MockTransport(lambda request: httpx.Response(200, json=body))
    options = {"httpx_args": {"transport": transport}}
    return generated("client").AuthenticatedClient("http://127.0.0.1", KEY, **options)


@pytest.mark.usefixtures("package")
def test_it_reads_an_unknown_status_and_still_offers_the_known_ones():
    later = REPLIES["Order"] | {"status": "gift_wrapped"}
    order = generated("api.orders.get_order").sync("staff", "ord_1", client=answering(later))
    assert order.status == order.to_dict()["status"] == "gift_wrapped"
    assert order.items[0].status is generated("models").Status.FULFILLED


@pytest.mark.usefixtures("package")
def test_it_reads_an_unknown_type_of_event_beside_a_known_one():
    models, (event,) = generated("models"), REPLIES["EventPage"]["data"]
    events = [event | {"type": "parcel.lost"}, event | {"data": event["data"] | {"status": "new"}}]
    client = answering(REPLIES["EventPage"] | {"data": events})
    unknown, known = generated("api.events.list_events").sync("staff", client=client).data
    assert type(unknown) is models.UnknownEvent
    assert (unknown.id, unknown.type_, unknown.data) == (event["id"], "parcel.lost", event["data"])
    assert (type(known), known.data.status) == (models.OrderUpdated, "new")


@pytest.mark.usefixtures("package")
def test_enums_keep_the_names_that_it_made_up_from_released_documents():
    models = generated("models")
    assert models.IssuedCodeType.PIN == "pin"
    assert models.ReviewCaseActionsItem.RESEND == "resend"
    assert models.DiscrepancyCaseType0.OPEN == "open"
    assert models.OrderUpdatedType.ORDER_UPDATED == "order.updated"
    assert models.OrderRequestPaymentStatus.PAID == "paid"


@pytest.mark.usefixtures("package")
async def test_it_finds_a_product_orders_it_once_and_reads_the_code(world):
    models, create_order = generated("models"), generated("api.orders.create_order")
    options = {"verify_ssl": False, "httpx_args": {"trust_env": False}}
    async with generated("client").AuthenticatedClient(world.running.url, KEY, **options) as client:
        page = await generated("api.catalogue.list_products").asyncio(
            "staff", client=client, provider="giftpro", q="afternoon tea"
        )
        variant = page.data[0].variants[0]
        request = models.OrderRequest(
            customer=models.Customer(**CUSTOMER),
            recipient=models.Recipient(country="GB"),
            items=[models.ItemRequest(variant=variant.id)],
        )

        def order():
            return create_order.asyncio_detailed(
                "staff", client=client, body=request, idempotency_key="award-1"
            )

        first, again = await order(), await order()
        assert (first.status_code, again.status_code) == (201, 200)
        placed = first.parsed
        assert (placed.status, placed.total) == (models.Status.FULFILLED, variant.price)
        assert placed.created_at.tzinfo == UTC
        assert await world.bought() == {"giftpro": 1}

        expected = [code["value"] for code in await world.codes(placed.to_dict())]
        codes = await generated("api.orders.list_order_codes").asyncio(
            "staff", placed.id, client=client
        )
        assert [code.value for code in codes.data] == expected != []

        request.reference = "another"
        problem = (await order()).parsed
        assert (type(problem), problem.code) == (models.Problem, "idempotency_key_reused")
