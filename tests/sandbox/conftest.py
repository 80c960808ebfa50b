import httpx
import pytest

from tests.support.sandbox import Control


@pytest.fixture
def control(sandbox, kind):
    return Control(sandbox.control_url, kind)


@pytest.fixture
async def api(sandbox, kind):
    """A client signed in to the provider that the `kind` fixture names."""
    account = sandbox.connections[kind]
    async with httpx.AsyncClient(base_url=account["base_url"], trust_env=False) as client:
        if kind == "gps":
            client.headers["Authorization"] = f"Token token={account['token']}"
        elif kind == "giftpro":
            client.auth = (account["api_key"], "")
        else:
            reply = await client.post(
                "/api/v4/auth/token",
                auth=(account["client_id"], account["client_secret"]),
                data={"grant_type": "client_credentials"},
            )
            client.headers["Authorization"] = f"Bearer {reply.json()['access_token']}"
        yield client
