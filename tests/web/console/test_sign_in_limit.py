import asyncio
from collections import Counter

import pytest

from gateway.config import ConfigError, read_config
from gateway.web.console.sessions import COOKIE, KNOWN_COOKIE
from gateway.web.console.sign_in_attempts import FAILURES_RECORDED_AN_HOUR, WRONG_KEYS
from tests.support.harness import running_gateway
from tests.support.world import ADMIN_KEY, KEY, READER_KEY
from tests.web.console.support import OPERATORS, sign_in, signed_in, submit

TABLES = {
    "clients": OPERATORS["clients"]
    | {
        "auditors": {"key": READER_KEY, "scopes": ["admin:read"]},
        "portal": {"key": KEY, "scopes": []},
    }
}
BEHIND_PROXY = TABLES | {"server": {"trusted_proxies": ["127.0.0.1", "10.0.0.0/8"]}}


async def attempt(running, key="a-wrong-key", forwarded=None):
    """From a new browser."""
    headers = {"X-Forwarded-For": forwarded} if forwarded else None
    return (await sign_in(running.client(), key, headers)).status_code


async def use_up(running, forwarded=None):
    replies = await asyncio.gather(
        *(attempt(running, forwarded=forwarded) for _ in range(WRONG_KEYS))
    )
    assert set(replies) == {403}


async def test_gateways_share_the_limit_and_then_refuse_the_right_key_too(store_settings):
    async with (
        running_gateway(TABLES, store_settings) as one,
        running_gateway(TABLES, store_settings) as other,
    ):
        statuses = await asyncio.gather(*map(attempt, [one, other] * WRONG_KEYS))
        assert Counter(statuses) == {403: WRONG_KEYS, 429: WRONG_KEYS}

        # With no proxy trusted, the header is the sender's own invention.
        reply = await sign_in(one.client(), headers={"X-Forwarded-For": "192.0.2.1"})
        assert (reply.status_code, "Too many wrong keys" in reply.text) == (429, True)
        assert 1 <= int(reply.headers["Retry-After"]) <= 60


async def test_signing_in_uses_none_of_the_limit(store_settings):
    async with running_gateway(TABLES, store_settings) as running:
        assert {await attempt(running, ADMIN_KEY) for _ in range(WRONG_KEYS + 1)} == {303}


async def test_a_guesser_at_the_same_address_does_not_lock_out_a_known_browser(store_settings):
    async with running_gateway(TABLES, store_settings) as running:
        operator, reader = await signed_in(running), await signed_in(running, READER_KEY)
        await submit(operator, "sign-out")
        await use_up(running)

        assert (await reader.get("/console")).status_code == 200
        assert (await sign_in(operator)).status_code == 303
        # It is known for its own key alone, and is no session.
        assert (await sign_in(reader, ADMIN_KEY)).status_code == 429
        operator.cookies.delete(COOKIE)
        assert KNOWN_COOKIE in operator.cookies
        assert (await operator.get("/console")).status_code == 303


@pytest.mark.parametrize(
    ("guesser", "same", "elsewhere"),
    [
        ("192.0.2.1", "198.51.100.9, 192.0.2.1:4711, 10.0.0.7", "192.0.2.1, 192.0.2.2"),
        ("2001:db8::1", "[2001:db8::2]:443", "2001:db8:0:1::1"),
        ("192.0.2.1", "::ffff:192.0.2.1", "::ffff:192.0.2.2"),
        (None, "192.0.2.1, not-an-address", "192.0.2.1"),
    ],
)
async def test_behind_a_trusted_proxy_each_source_has_its_own_limit(
    store_settings, guesser, same, elsewhere
):
    async with running_gateway(BEHIND_PROXY, store_settings) as running:
        await use_up(running, guesser)

        assert await attempt(running, ADMIN_KEY, same) == 429
        assert await attempt(running, ADMIN_KEY, elsewhere) == 303


async def test_failures_are_entered_up_to_a_bound_that_spares_known_keys(store_settings):
    async with running_gateway(BEHIND_PROXY, store_settings) as running:
        for host in range(3):
            await use_up(running, f"192.0.2.{host}")
        assert await attempt(running, KEY) == 403

        reply = await running.client(ADMIN_KEY).get("/v1/admin/audit?action=sign_in_failed")
        clients = Counter(each["client"] for each in reply.json()["data"])
        assert clients == {None: FAILURES_RECORDED_AN_HOUR, "portal": 1}
        assert "192.0.2" not in reply.text


def test_a_bad_proxy_is_named():
    with pytest.raises(ConfigError, match="trusted_proxies"):
        read_config({"server": {"trusted_proxies": ["proxy.example.com"]}})
