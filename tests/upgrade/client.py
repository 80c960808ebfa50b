"""A platform's calls to whichever release is serving."""

from urllib.parse import urlencode

from tests.support.waiting import eventually

KEY = "upgrade-check-platform-key"


def path_of(record):
    """Where an order or an operation is read."""
    collection = "operations" if "results" in record else "orders"
    return f"/v1/programmes/{record['programme']}/{collection}/{record['id']}"


class Client:
    def __init__(self, http):
        self.http = http
        http.headers["Authorization"] = f"Bearer {KEY}"

    async def get(self, path):
        reply = await self.http.get(path)
        assert reply.status_code == 200, f"GET {path}: {reply.status_code} {reply.text}"
        return reply.json()

    async def every(self, path, **query):
        """All pages of a list."""
        rows = []
        while True:
            page = await self.get(f"{path}?{urlencode(query)}")
            rows += page["data"]
            if not page["next_cursor"]:
                return rows
            query["cursor"] = page["next_cursor"]

    async def send(self, path, body=None, key=None):
        return await self.http.post(
            path, json=body, headers={"Idempotency-Key": key} if key else {}
        )

    async def post(self, path, body=None, key=None):
        reply = await self.send(path, body, key)
        assert reply.is_success, f"POST {path}: {reply.status_code} {reply.text}"
        return reply.json()

    async def until(self, record, condition=lambda record: True, **fields):
        """The order or operation, once it has these values and meets the condition."""
        latest = None

        async def arrived():
            nonlocal latest
            latest = await self.get(path_of(record))
            return fields.items() <= latest.items() and condition(latest)

        try:
            await eventually(arrived, timeout=45)
        except AssertionError as error:
            raise AssertionError(f"Waited for {fields}, and {error}: {latest}") from None
        return latest

    async def import_from_gps(self, programme):
        body = {"connection": "gps", "programme": programme, "since": "2020-01-01"}
        return await self.post("/v1/admin/import", body)

    async def codes(self, order):
        await self.until(order, lambda order: order["items"][0]["codes"] == "ready")
        return [code["value"] for code in (await self.get(f"{path_of(order)}/codes"))["data"]]
