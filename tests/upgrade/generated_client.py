"""A client that openapi-python-client makes from the release's document, on the working tree."""

import asyncio
import importlib
import json
import shutil
import sys
from pathlib import Path

import attrs

from tests.support.waiting import eventually
from tests.upgrade.client import KEY
from tests.upgrade.deployment import open_deployment
from tests.upgrade.history import CUSTOMER, History, gbp
from tests.upgrade.releases import WORKING_TREE
from tests.web.api import answer_values

# What the changelog tells the operator to add to such a client's table.
CLIENT_SETTINGS = {"0.1": {"event_types": ["order.created", "order.updated", "catalogue.updated"]}}


async def check(release, folder):
    path = release.source / "docs/openapi.json"
    document = json.loads(path.read_text())
    recorded = answer_values.FOLDER / f"{release.version}.txt"
    assert recorded.read_text() == answer_values.as_text(document), f"{recorded} has been changed"
    package = await asyncio.to_thread(generate, release, path)
    async with open_deployment(folder) as deployment:
        deployment.configure(
            client=CLIENT_SETTINGS.get(release.version, {}), capped={"budget_thresholds": ["80%"]}
        )
        async with deployment.serving(WORKING_TREE) as api:
            history = History()
            await history.choose_items(api, ("gps", "rewardops", "giftpro"))
            platform = Platform(package, document, str(api.http.base_url))
            async with platform.client:
                await use_everything(platform, history, deployment)
    print(f"  its generated client reads the answers of {len(platform.called)} routes")


def generate(release, document):
    """Returns the package's name. It is kept beside the release, for later runs."""
    home, package = release.source.parent, f"client_{release.version.replace('.', '_')}"
    if not (home / package).exists():
        shutil.rmtree(home / "unfinished", ignore_errors=True)
        (home / "client.yaml").write_text("post_hooks: []")
        tool = Path(sys.executable).with_name("openapi-python-client")
        options = "--config client.yaml --meta none --output-path unfinished --fail-on-warning"
        WORKING_TREE.run([tool, "generate", "--path", document, *options.split()], cwd=home)
        (home / "unfinished").rename(home / package)
    sys.path.append(str(home))
    importlib.invalidate_caches()
    return package


class Platform:
    """Calls routes by their operation ids, and fails on any answer that is not read whole."""

    def __init__(self, package, document, url):
        self.called = set()
        self.models = importlib.import_module(f"{package}.models")
        self.client = importlib.import_module(f"{package}.client").AuthenticatedClient(
            url, KEY, raise_on_unexpected_status=True, timeout=60, httpx_args={"trust_env": False}
        )
        self._package = package
        self._operations = {
            operation["operationId"]: operation
            for methods in document["paths"].values()
            for operation in methods.values()
        }

    def knows(self, name):
        return name in self._operations

    async def call(self, name, *path, body=None, key=None, status=range(200, 300), **arguments):
        operation = self._operations[name]
        route = importlib.import_module(
            f"{self._package}.api.{operation['tags'][0].lower()}.{name}"
        )
        if body is not None:
            model = operation["requestBody"]["content"]["application/json"]["schema"]["$ref"]
            arguments["body"] = getattr(self.models, model.rpartition("/")[2]).from_dict(body)
        if key:
            arguments["idempotency_key"] = key
        try:
            reply = await route.asyncio_detailed(*path, client=self.client, **arguments)
        except (ValueError, KeyError, TypeError) as error:
            raise AssertionError(f"The client cannot read {name}: {error!r}") from error
        assert reply.status_code in status, f"{name}: {reply.status_code} {reply.content}"
        assert_read_whole(reply.parsed, name)
        self.called.add(name)
        return reply.parsed

    async def until(self, name, record, condition):
        async def arrived():
            latest = await self.call(name, record.programme, record.id)
            return condition(latest) and latest

        return await eventually(arrived, timeout=45)


def assert_read_whole(value, at):
    """Where a field may be null, the client swallows its own error and hands over the raw JSON."""
    assert not isinstance(value, dict), f"The client cannot read {at}: {value}"
    if isinstance(value, list):
        for each in value:
            assert_read_whole(each, at)
    elif attrs.has(type(value)):
        for name in attrs.fields_dict(type(value)).keys() - {"additional_properties"}:
            assert_read_whole(getattr(value, name), f"{at}.{name}")


async def use_everything(platform, history, deployment):
    await browse(platform)
    endpoint = await subscribe(platform, deployment.receivers["api"])
    await order_from_each_provider(platform, history, deployment.control)
    await use_a_code(platform, history)
    await cancel(platform, history)
    await meet_trouble(platform, history, deployment.control)
    await read_lists(platform)
    await manage_the_endpoint(platform, endpoint)


async def browse(platform):
    programmes = await platform.call("list_programmes")
    assert [each.id for each in programmes.data] == ["capped", "staff"]
    for name in ("rewards", "categories", "countries", "regions", "currencies"):
        assert (await platform.call(f"list_{name}", "staff")).data, name
    products = await platform.call("list_products", "staff", limit=200)
    await platform.call("get_product", "staff", products.data[0].id)


async def subscribe(platform, receiver):
    endpoint = await platform.call("create_webhook", "staff", body={"url": receiver.url})
    receiver.secret = endpoint.secret
    return endpoint


async def place(platform, history, key, *items, programme="staff", **more):
    basket = history.basket(*items, reference=key, **more)
    return await platform.call("create_order", programme, key=key, body=basket)


async def order_from_each_provider(platform, history, control):
    for name, item in (history.items | {"reward": {"reward": "treat"}}).items():
        basket = history.basket(item, reference=name)
        await platform.call("create_quote", "staff", body=basket)
        await platform.call("preview_order", "staff", key=name, body=basket)
        order = await place(platform, history, name, item)
        assert (await place(platform, history, name, item)).id == order.id
        (part,) = order.fulfilments
        if part.provider != "giftpro":
            await control[part.provider].finish(part.provider_order_id)
        await platform.until("get_order", order, lambda it: it.status in ("fulfilled", "delivered"))
        await platform.call("list_order_codes", "staff", order.id)


async def succeeds(platform, operation):
    await platform.until("get_operation", operation, lambda it: it.status == "succeeded")


async def voucher(platform, history, key, programme="staff"):
    order = await place(platform, history, key, "giftpro", programme=programme)
    return await platform.until("get_order", order, lambda it: it.items[0].codes == "ready")


async def use_a_code(platform, history):
    order = await voucher(platform, history, "used")
    (code,) = (await platform.call("list_order_codes", "staff", order.id)).data
    await platform.call("look_up_code", "staff", body={"code": code.value})
    change = {"code": code.value, "amount": gbp("1.00")}
    for name in ("redeem_code", "top_up_code"):
        await succeeds(platform, await platform.call(name, "staff", key=name, body=change))


async def cancel(platform, history):
    issued = await voucher(platform, history, "refunded")
    unpaid = await place(platform, history, "cancelled", "rewardops", payment_status="pending")
    for order in (issued, unpaid):
        body = {"reason": "Awarded in error"}
        operation = await platform.call("cancel_order", "staff", order.id, key=order.id, body=body)
        await succeeds(platform, operation)
        assert (await platform.call("get_order", "staff", order.id)).status != order.status


async def meet_trouble(platform, history, control):
    await control["gps"].fault("error_before", "create_order")
    order = await place(platform, history, "unconfirmed", "gps")
    await platform.until("get_order", order, lambda it: it.needs_review)

    for key in ("spend 1", "spend 2"):  # the second passes a threshold of the budget
        await voucher(platform, history, key, "capped")
    for programme, key, basket, code in (
        ("capped", "spend 3", history.basket("giftpro"), "spend_limit_exceeded"),
        ("staff", "gps", history.basket("giftpro"), "idempotency_key_reused"),
    ):
        problem = await platform.call(
            "create_order", programme, key=key, status=range(400, 500), body=basket
        )
        assert problem.code == code, problem


async def read_lists(platform):
    orders = await platform.call("list_orders", "staff", customer=CUSTOMER["id"])
    assert len(orders.data) == 8, orders
    for name in filter(platform.knows, ("list_journal", "report_spend", "get_budget")):
        await platform.call(name, "capped")

    async def has_every_type():
        """A refresh that finds no change makes no `catalogue.updated`."""
        seen = {"catalogue.updated"}
        for programme in ("staff", "capped"):
            page = await platform.call("list_events", programme, limit=5)
            seen.update(event.type_ for event in page.data)
            while page.has_more:
                page = await platform.call("list_events", programme, cursor=page.next_cursor)
                seen.update(event.type_ for event in page.data)
        return seen == set(platform.models.EventType)

    await eventually(has_every_type)


async def manage_the_endpoint(platform, endpoint):
    path = ("staff", endpoint.id)

    async def attempts():
        return (await platform.call("list_webhook_attempts", *path, limit=200)).data

    await eventually(attempts)
    assert len((await platform.call("list_webhooks", "staff")).data) == 2
    await platform.call("get_webhook", *path)
    await platform.call("send_webhook_test", *path)
    await platform.call("update_webhook", *path, body={"events": ["order.updated"]})
    await platform.call("rotate_webhook_secret", *path, body={})
    await platform.call("delete_webhook", *path)
