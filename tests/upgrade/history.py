"""What a platform has asked for, by idempotency key, and what it was given."""

from tests.upgrade.client import path_of

STAFF = "/v1/programmes/staff"
ADDRESS = {"line1": "1 Sample Street", "city": "Testham", "postcode": "ZZ1 1ZZ", "country": "GB"}
CUSTOMER = {"id": "e-17", "name": "Zoë Test", "email": "zoe@example.com", "phone": "+442079460000"}


def gbp(amount):
    return {"amount": amount, "currency": "GBP"}


# Ten pounds' worth from each connection.
SKUS = {"gps": "CAFE10", "rewardops": "3011", "giftpro": "8", "retired": "8"}


class History:
    def __init__(self, *, has_journal=True):
        # Whether the release entered its own orders in a journal.
        self.has_journal = has_journal
        # The path and body of each request; and its order or operation, as first answered.
        self.requests, self.records = {}, {}
        self.items = {}

    def __getitem__(self, key):
        return self.records[key]

    async def choose_items(self, api, connections=SKUS):
        for name in connections:
            sku = SKUS[name]
            products = (await api.get(f"{STAFF}/products?provider={name}&limit=200"))["data"]
            (variant,) = [v for each in products for v in each["variants"] if v["sku"] == sku]
            value = {"value": gbp("10.00")} if sku == "8" else {}
            self.items[name] = {"variant": variant["id"], **value}

    def basket(self, *items, **more):
        """An item is written out, or is the name of a connection."""
        items = [self.items[item] if isinstance(item, str) else item for item in items]
        return {"customer": CUSTOMER, "recipient": {"address": ADDRESS}, "items": items, **more}

    async def ask(self, api, key, path, body):
        self.requests[key] = path, body
        self.records[key] = await api.post(path, body, key)
        return self.records[key]

    async def order(self, api, key, *items, programme="staff", **more):
        body = self.basket(*items, reference=key, **more)
        return await self.ask(api, key, f"/v1/programmes/{programme}/orders", body)

    async def act_on(self, api, key, order, action, **body):
        return await self.ask(api, key, f"{path_of(order)}/{action}", body)

    async def change_code(self, api, key, action, code, amount):
        body = {"code": code, "amount": gbp(amount)}
        return await self.ask(api, key, f"{STAFF}/codes/{action}", body)

    def forget(self, key):
        del self.requests[key]
        return self.records.pop(key)
